package replica

import (
	"context"
	"errors"
	"math"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

// instance is one run of hashicorp/raft for a replica, and its transport.
type instance struct {
	replica *Replica
	raft    *raft.Raft
	started chan struct{} // closed once raft is set
	ctx     context.Context
	cancel  context.CancelFunc
	inbox   chan raft.RPC
	voters  []txn.NodeID

	mu        sync.Mutex
	followers map[txn.NodeID]*follower
}

// Raft knows a node by its id alone; rpc.Peers finds the address.
func serverID(node txn.NodeID) raft.ServerID {
	return raft.ServerID(strconv.FormatUint(uint64(node), 10))
}

func serverAddress(node txn.NodeID) raft.ServerAddress { return raft.ServerAddress(serverID(node)) }

func parseNode(id string) txn.NodeID {
	n, _ := strconv.ParseUint(id, 10, 32) // zero, for no node, if id is empty
	return txn.NodeID(n)
}

func (r *Replica) raftConfig() *raft.Config {
	c := raft.DefaultConfig()
	c.LocalID = serverID(r.host.self())
	c.HeartbeatTimeout, c.ElectionTimeout, c.LeaderLeaseTimeout = electionTimeout, electionTimeout, electionTimeout
	c.CommitTimeout = 250 * time.Millisecond // only delays applying at idle followers
	c.MaxAppendEntries, c.BatchApplyCh = maxEntries, true
	// Snapshots are taken by bytes, in tick, and the store decides what to keep.
	c.SnapshotThreshold, c.SnapshotInterval, c.TrailingLogs = math.MaxUint64, 24*time.Hour, 0
	c.NoSnapshotRestoreOnStart, c.NoLegacyTelemetry, c.ShutdownOnRemove = true, true, false
	c.Logger = newRaftLogger(r.logger)
	return c
}

func (r *Replica) startRaft() error {
	in := &instance{replica: r, started: make(chan struct{}), inbox: make(chan raft.RPC), followers: make(map[txn.NodeID]*follower)}
	in.ctx, in.cancel = context.WithCancel(context.Background())
	// NewRaft reads the log, and a failed read halts the goroutine that it is on.
	err := errors.New("its Raft log is unreadable")
	go func() {
		defer close(in.started)
		in.raft, err = raft.NewRaft(r.raftConfig(), fsm{r}, r.store, r.store, r.store, in)
	}()
	if <-in.started; err != nil {
		in.cancel()
		return err
	}
	// The filter runs inside raft's change of state, so a Lead has ended
	// before its node can do anything as a follower.
	in.raft.RegisterObserver(raft.NewObserver(nil, false, func(o *raft.Observation) bool {
		if state, ok := o.Data.(raft.RaftState); ok {
			if l := r.lead.Load(); l != nil && state != raft.Leader {
				l.end()
			}
			tasks.Signal(r.changed)
		}
		return false
	}))
	for _, server := range in.raft.GetConfiguration().Configuration().Servers {
		if server.Suffrage == raft.Voter {
			in.voters = append(in.voters, parseNode(string(server.ID)))
		}
	}
	r.instance.Store(in)
	return nil
}

func (in *instance) shutdown() {
	in.cancel()
	_ = in.raft.Shutdown().Error() // always nil
}

func (in *instance) leads() bool { return in.ctx.Err() == nil && in.raft.State() == raft.Leader }

func (in *instance) leadsIn(term Term) bool {
	return in.leads() && in.replica.store.currentTerm() == term
}

func (in *instance) alone() bool {
	return slices.Equal(in.voters, []txn.NodeID{in.replica.host.self()})
}

// muted reports whether the instance should fall silent, so that a replica with
// a working disk takes over.
func (in *instance) muted() bool { return in.replica.host.stalled.Load() && !in.alone() }

// campaign starts an election at once.
func (in *instance) campaign(ctx context.Context, from txn.NodeID) error {
	_, err := deliver[raft.TimeoutNowResponse](ctx, in, &raft.TimeoutNowRequest{RPCHeader: header(from)})
	return err
}
