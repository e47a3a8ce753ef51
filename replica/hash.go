package replica

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

const (
	// keptHashes bounds the hashes that are running or remembered.
	keptHashes = 4
	// catchUpTime is how long a request for a hash waits for the entry.
	catchUpTime = 5 * time.Second
	// viewTime is how long a checkpoint's view waits for such a request.
	viewTime = 30 * time.Second
)

// Checkpoint logs an entry at which every replica of the leader's group hashes
// its state, and returns its index.
func Checkpoint(ctx context.Context, leader rpc.Caller) (Index, error) {
	reply, err := checkpointMethod.Call(ctx, leader, &rpc.Empty{})
	if err != nil {
		return 0, err
	}
	return reply.Index, nil
}

// Hash returns one replica's hash at a checkpoint.
func Hash(ctx context.Context, member rpc.Caller, index Index) ([]byte, error) {
	reply, err := hashMethod.Call(ctx, member, &checkpoint{Index: index})
	if err != nil {
		return nil, err
	}
	return reply.Hash, nil
}

type hashes struct {
	mu     sync.Mutex
	recent []*hashing
}

type hashing struct {
	index  Index
	cancel context.CancelFunc
	wanted chan struct{} // signalled by each request for the hash
	done   chan struct{}
	sum    []byte
	err    error
}

func (r *Replica) serveCheckpoint(ctx context.Context, _ txn.NodeID, _ *rpc.Empty) (*checkpoint, error) {
	l, err := r.serving()
	if err != nil {
		return nil, err
	}
	p := l.enqueue(&Proposal{pace: OwnEntry, marks: entry{Checkpoint: true}})
	if _, err := p.Wait(ctx); err != nil {
		return nil, err
	}
	return &checkpoint{Index: p.index}, nil
}

// startHash runs between two entries, and leaves the reading to the background.
// That starts only on request, because a restart replays many old checkpoints.
func (r *Replica) startHash(index Index) {
	view := r.host.config.Engines.Data.NewSnapshot()
	ctx, cancel := context.WithCancel(r.host.tasks.Context())
	h := &hashing{index: index, cancel: cancel, wanted: make(chan struct{}, 1), done: make(chan struct{})}
	if !r.host.tasks.Go(func() {
		h.err = h.awaitRequest(ctx)
		if h.err == nil {
			h.sum, h.err = r.hash(ctx, view)
		}
		h.err = errors.Join(h.err, view.Close())
		cancel()
		close(h.done)
	}) {
		cancel()
		_ = view.Close()
		return
	}
	r.hashes.mu.Lock()
	defer r.hashes.mu.Unlock()
	if r.hashes.recent = append(r.hashes.recent, h); len(r.hashes.recent) > keptHashes {
		r.hashes.recent[0].cancel()
		r.hashes.recent = r.hashes.recent[1:]
	}
}

func (h *hashing) awaitRequest(ctx context.Context) error {
	timeout := time.NewTimer(viewTime)
	defer timeout.Stop()
	select {
	case <-h.wanted:
		return nil
	case <-timeout.C:
	case <-ctx.Done():
	}
	return txn.Unavailable.Errorf("it no longer has its state at entry %d", h.index)
}

// result returns nil until the hash is known.
func (h *hashing) result() []byte {
	select {
	case <-h.done:
		if h.err == nil {
			return h.sum
		}
	default:
	}
	return nil
}

func (r *Replica) hash(ctx context.Context, view pebble.Reader) ([]byte, error) {
	start := time.Now()
	defer func() { r.host.hashTime.Add(int64(time.Since(start))) }()
	sum := sha256.New()
	add := func(key, value []byte) error {
		var sizes [8]byte
		binary.BigEndian.PutUint32(sizes[:], uint32(len(key)))
		binary.BigEndian.PutUint32(sizes[4:], uint32(len(value)))
		sum.Write(sizes[:])
		sum.Write(key)
		sum.Write(value)
		return ctx.Err()
	}
	err := storage.Walk(view, storage.GroupSpan(r.group), add)
	if r.tenant != nil {
		err = errors.Join(err, r.tenant.Comparable(view, add))
	}
	return sum.Sum(nil), err
}

func (hs *hashes) find(index Index) *hashing {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	for _, h := range hs.recent {
		if h.index == index {
			return h
		}
	}
	return nil
}

// forget drops the hashes of data that has been replaced.
func (hs *hashes) forget() {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	for _, h := range hs.recent {
		h.cancel()
	}
	hs.recent = nil
}

func (r *Replica) serveHash(ctx context.Context, _ txn.NodeID, at *checkpoint) (*hashReply, error) {
	var h *hashing
	for start := time.Now(); h == nil; {
		passed := r.appliedIndex() > at.Index
		switch h = r.hashes.find(at.Index); {
		case h != nil:
		case r.quarantined.Load():
			return nil, errQuarantined
		case passed:
			return nil, txn.Unavailable.Errorf("it skipped entry %d by a snapshot or a restart", at.Index)
		case time.Since(start) > catchUpTime || !tasks.Sleep(ctx, 10*time.Millisecond):
			return nil, txn.Unavailable.Errorf("it has applied entry %d, and not yet %d", r.appliedIndex(), at.Index)
		}
	}
	tasks.Signal(h.wanted)
	select {
	case <-h.done:
		return &hashReply{Hash: h.sum}, h.err
	case <-ctx.Done():
		return nil, txn.NoReply.Errorf("the request was cancelled")
	}
}
