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
	// viewTime is how long a checkpoint's view waits for a request for its hash.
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

// hashes are a replica's latest checkpoints, oldest first.
type hashes struct {
	mu     sync.Mutex
	recent []*hashing
}

// hashing is the work on one checkpoint. Its sum and err are set before done is closed.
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
	p := l.enqueue(&Proposal{pace: OwnEntry, flags: entry{Checkpoint: true}})
	if _, err := p.Wait(ctx); err != nil {
		return nil, err
	}
	return &checkpoint{Index: p.index}, nil
}

// startHash runs between two entries, and leaves the reading to the background.
// The reading starts only on request, because a restart replays many old checkpoints.
func (r *Replica) startHash(index Index) {
	view := r.host.config.Engines.Data.NewSnapshot()
	ctx, cancel := context.WithCancel(r.host.tasks.Context())
	h := &hashing{index: index, cancel: cancel, wanted: make(chan struct{}, 1), done: make(chan struct{})}
	started := r.spawn(func() {
		h.err = h.awaitRequest(ctx)
		if h.err == nil {
			h.sum, h.err = r.hash(ctx, view)
		}
		h.err = errors.Join(h.err, view.Close())
		cancel()
		close(h.done)
	})
	if !started {
		cancel()
		_ = view.Close()
		return
	}
	r.hashes.mu.Lock()
	defer r.hashes.mu.Unlock()
	r.hashes.recent = append(r.hashes.recent, h)
	if len(r.hashes.recent) > keptHashes {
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
	if err := storage.Walk(view, storage.GroupSpan(r.group), add); err != nil {
		return nil, err
	}
	if r.spanOwner != nil {
		if err := r.spanOwner.Comparable(view, add); err != nil {
			return nil, err
		}
	}
	return sum.Sum(nil), nil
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

// awaitCheckpoint waits for the replica to apply the checkpoint at index.
func (r *Replica) awaitCheckpoint(ctx context.Context, index Index) (*hashing, error) {
	start := time.Now()
	for {
		passed := r.appliedIndex() > index // read first, or the checkpoint could come in between
		h := r.hashes.find(index)
		switch {
		case h != nil:
			return h, nil
		case r.quarantined.Load():
			return nil, errQuarantined
		case passed:
			return nil, txn.Unavailable.Errorf("it skipped entry %d by a snapshot or a restart", index)
		}
		if time.Since(start) > catchUpTime || !tasks.Sleep(ctx, 10*time.Millisecond) {
			return nil, txn.Unavailable.Errorf("it has applied entry %d, and not yet %d", r.appliedIndex(), index)
		}
	}
}

func (r *Replica) serveHash(ctx context.Context, _ txn.NodeID, at *checkpoint) (*hashReply, error) {
	h, err := r.awaitCheckpoint(ctx, at.Index)
	if err != nil {
		return nil, err
	}
	tasks.Signal(h.wanted)
	select {
	case <-h.done:
		return &hashReply{Hash: h.sum}, h.err
	case <-ctx.Done():
		return nil, txn.NoReply.Errorf("the request was cancelled")
	}
}
