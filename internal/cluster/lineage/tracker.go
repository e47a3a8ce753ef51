package lineage

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

const (
	announcePeriod = 500 * time.Millisecond
	flushPeriod    = time.Second
	// recallTimeout bounds how long a silent peer can hold up a start.
	recallTimeout = 500 * time.Millisecond
	// announceTimeout leaves the peer time to store a new run.
	announceTimeout = 5 * time.Second
	// The pause after a failure is short at first, as nodes often start together.
	minRetryPause, maxRetryPause = 10 * time.Millisecond, 200 * time.Millisecond
)

// Config is what a Tracker needs from its node.
type Config struct {
	Dir       *storage.Dir
	Engines   *storage.Engines
	Peers     *rpc.Peers
	Directory *catalog.Directory
	Tasks     *tasks.Group
	Logger    *slog.Logger
	// Fail is given a storage.Damage if a peer has seen this node come further.
	Fail func(error)
}

// Tracker announces one node's position, and remembers those of its peers.
type Tracker struct {
	config Config
	past   *past
	memory *memory
}

// Open begins a new run, and registers the answers to peers.
func Open(config Config) (_ *Tracker, err error) {
	t := &Tracker{config: config}
	if t.memory, err = loadMemory(config.Dir, t.gone); err != nil {
		return nil, err
	}
	if t.past, err = beginRun(config.Engines); err != nil {
		return nil, err
	}
	recallMethod.Handle(&config.Peers.Mux, t.memory.recall)
	announceMethod.Handle(&config.Peers.Mux, t.memory.accept)
	return t, nil
}

// Run returns the id of this run.
func (t *Tracker) Run() txn.RunID { return t.past.now().Run }

// RunOf returns the run of another node that this one has accepted, or zero.
func (t *Tracker) RunOf(node txn.NodeID) txn.RunID { return t.memory.of(node).Run }

func (t *Tracker) gone(node txn.NodeID) bool {
	topology := t.config.Directory.Topology()
	return node <= topology.LastNode && topology.Node(node) == nil
}

// Verify asks the peers that answer what they remember, and tells them nothing. It
// comes before Start, so that a stale copy which one peer can expose does not first
// displace the true run at another peer that knows less.
func (t *Tracker) Verify() error {
	nodes := t.config.Directory.Topology().Nodes
	ctx, cancel := context.WithTimeout(t.config.Tasks.Context(), recallTimeout)
	defer cancel()
	return t.config.Tasks.Each(len(nodes), func(i int) error {
		seen, err := recallMethod.Call(ctx, t.config.Peers.To(nodes[i].ID, 0), &rpc.Empty{})
		if err != nil {
			return nil // The peer is asked again before any Raft message passes to or from it.
		}
		return t.check(nodes[i].ID, *seen)
	})
}

func (t *Tracker) check(peer txn.NodeID, seen position) error {
	if err := t.past.check(seen); err != nil {
		return t.config.Dir.Damaged(fmt.Errorf(
			"it was put back to an earlier state, or a copy of it has run elsewhere: node %d has seen node %d reach %w", peer, t.config.Peers.Self(), err))
	}
	return nil
}

// Start announces this run to every peer, present and future. The directory must
// know by then that it belongs to the cluster, or its next start would begin afresh.
func (t *Tracker) Start() {
	group := t.config.Tasks
	group.Every(group.Context(), flushPeriod, t.Flush)
	group.Go(func() {
		// Ids are given out in order, so those above latest are the new nodes.
		var latest txn.NodeID
		for {
			topology, outdated := t.config.Directory.Watch()
			for _, node := range topology.Nodes {
				if node.ID > latest && node.ID != t.config.Peers.Self() {
					group.Go(func() { t.keepAnnouncing(node.ID) })
				}
			}
			latest = topology.LastNode
			select {
			case <-outdated:
			case <-group.Context().Done():
				return
			}
		}
	})
}

// Flush stores the latest marks of the peers.
func (t *Tracker) Flush() {
	if err := t.memory.flush(); err != nil {
		t.config.Logger.Warn("could not record how far the other nodes have come", "error", err)
	}
}

// keepAnnouncing goes on while the mark stands still, because the answer is how
// this node learns that a copy has displaced it.
func (t *Tracker) keepAnnouncing(peer txn.NodeID) {
	var checked position
	var pause time.Duration
	retryPause := minRetryPause
	for {
		if !tasks.Sleep(t.config.Tasks.Context(), pause) || t.gone(peer) {
			return
		}
		seen, err := t.announce(peer, checked)
		if err != nil {
			pause = retryPause
			retryPause = min(2*retryPause, maxRetryPause)
			continue
		}
		if err := t.check(peer, *seen); err != nil {
			t.config.Fail(err)
			return
		}
		checked = *seen
		pause = announcePeriod
		if seen.Run != t.Run() {
			pause = 0 // Now that its position is checked, the peer can accept this run.
		}
	}
}

func (t *Tracker) announce(peer txn.NodeID, checked position) (*position, error) {
	ctx, cancel := context.WithTimeout(t.config.Tasks.Context(), announceTimeout)
	defer cancel()
	return announceMethod.Call(ctx, t.config.Peers.To(peer, 0), &announcement{Checked: checked, Now: t.past.now()})
}
