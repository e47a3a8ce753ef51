package replica

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

const (
	// electionTimeout is the silence after which a follower suspects its
	// leader, and a leader its followers. It affects availability only.
	electionTimeout = 400 * time.Millisecond
	tickPeriod      = 200 * time.Millisecond
	// entryOverhead is what an entry counts towards SnapshotBytes beyond its data.
	entryOverhead = 256
)

// Config is what a Host needs from its node.
type Config struct {
	Peers   *rpc.Peers
	Engines *storage.Engines
	Logger  *slog.Logger
	// SnapshotBytes is how much log a group applies between cuts.
	SnapshotBytes int64
	// CopyRate is the bytes a second at which the node sends snapshots, or zero for no limit.
	CopyRate int64
	// Reshaped is signalled when the last command of a Lead has been applied.
	Reshaped chan<- struct{}
	// Run is this start of the node. RunOf returns the run of another node that
	// this node has accepted. See package lineage.
	Run   txn.RunID
	RunOf func(txn.NodeID) txn.RunID
	// Fit reports whether a node should be given leadership.
	Fit func(txn.NodeID) bool
	// Busy, if set, reports whether the machine has little processor time to spare.
	Busy func() bool
	// Fail is told why a replica has stopped for good. It must not block.
	Fail       func(error)
	Failpoints failpoint.Hook
}

// Host runs all the replicas of one node, which share a disk, a network
// and their rounds of leader confirmation.
type Host struct {
	config   Config
	periods  periodClock
	disk     *disk
	tasks    *tasks.Group
	stalled  atomic.Bool
	draining atomic.Bool
	copying  tasks.Mutex // held while a chunk of a snapshot waits for its time

	elections, quarantines atomic.Uint64
	hashTime               atomic.Int64 // a time.Duration

	mu            sync.RWMutex
	replicas      map[txn.GroupID]*Replica
	erasedEntries uint64 // entries proposed by replicas that have been erased
	termPollers   map[txn.NodeID]*termPoller
}

// NewHost registers the Raft methods with config.Peers.
func NewHost(config Config) *Host {
	h := &Host{
		config:      config,
		periods:     newPeriodClock(time.Now()),
		disk:        &disk{engines: config.Engines},
		tasks:       tasks.New(),
		copying:     tasks.NewMutex(),
		replicas:    make(map[txn.GroupID]*Replica),
		termPollers: make(map[txn.NodeID]*termPoller),
	}
	termsMethod.Handle(&config.Peers.Mux, h.serveTerms)
	serve(h, appendMethod, (*Replica).serveAppend)
	serve(h, voteMethod, (*Replica).serveVote)
	serve(h, timeoutNowMethod, (*Replica).serveTimeoutNow)
	serve(h, snapshotOfferMethod, (*Replica).serveSnapshotOffer)
	serve(h, snapshotChunkMethod, (*Replica).serveSnapshotChunk)
	serve(h, snapshotEndMethod, (*Replica).serveSnapshotEnd)
	serve(h, checkpointMethod, (*Replica).serveCheckpoint)
	serve(h, hashMethod, (*Replica).serveHash)
	serve(h, outvoteMethod, (*Replica).serveOutvote)
	serve(h, Reconfigure, (*Replica).serveReconfigure)
	serve(h, rpc.Probe, (*Replica).serveProbe)
	h.watchForStalls()
	h.keepMarking()
	h.tasks.Every(h.tasks.Context(), tickPeriod, func() {
		for _, r := range h.all() {
			r.tick()
		}
	})
	return h
}

// serve routes each request of a method to the replica of the group that it names.
func serve[Q, R any](h *Host, m rpc.Method[Q, R], fn func(*Replica, context.Context, txn.NodeID, *Q) (*R, error)) {
	m.Handle(&h.config.Peers.Mux, func(ctx context.Context, header rpc.Header, q *Q) (*R, error) {
		r := h.replica(header.Group)
		if r == nil {
			return nil, txn.NotSent.Errorf("node %d has no replica of group %d", h.self(), header.Group)
		}
		return fn(r, ctx, header.From, q)
	})
}

func (h *Host) self() txn.NodeID { return h.config.Peers.Self() }

func (h *Host) replica(group txn.GroupID) *Replica {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return h.replicas[group]
}

func (h *Host) all() []*Replica {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return slices.Collect(maps.Values(h.replicas))
}

// Fit reports whether this node should be given leadership.
func (h *Host) Fit() bool { return !h.stalled.Load() && !h.draining.Load() }

// Leading returns the term of each group that this node serves as leader.
func (h *Host) Leading() map[txn.GroupID]Term {
	terms := make(map[txn.GroupID]Term)
	for _, r := range h.all() {
		if l, err := r.serving(); err == nil {
			terms[r.group] = l.term
		}
	}
	return terms
}

// Drain hands every group that has a fit follower over to it, and returns when
// that is done or ctx ends.
func (h *Host) Drain(ctx context.Context) {
	h.draining.Store(true)
	for {
		pending := false
		for _, r := range h.all() {
			if in := r.instance.Load(); in.leads() && in.bestFollower() != 0 {
				pending = true
				r.handOver(in.bestFollower())
			}
		}
		if !pending || !tasks.Sleep(ctx, 10*time.Millisecond) {
			return
		}
	}
}

// Stop ends every Lead and stops raft. Requests fail from then on.
func (h *Host) Stop() {
	for _, r := range h.all() {
		r.stop()
	}
	h.tasks.Close()
}
