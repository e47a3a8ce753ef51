package replica

import (
	"context"
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"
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

	mu        sync.Mutex
	followers map[txn.Member]*follower
}

// serverID returns the text by which raft knows a member, both as its id and as its
// address. The real address is for rpc.Peers to find.
func serverID(m txn.Member) raft.ServerID {
	return raft.ServerID(strconv.FormatUint(uint64(m.Node), 10) + "." + strconv.FormatUint(uint64(m.Since), 10))
}

// parseMember returns the zero member for an empty id.
func parseMember(id raft.ServerID) txn.Member {
	nodeText, sinceText, _ := strings.Cut(string(id), ".")
	node, _ := strconv.ParseUint(nodeText, 10, 32)
	since, _ := strconv.ParseUint(sinceText, 10, 64)
	return txn.Member{Node: txn.NodeID(node), Since: txn.Version(since)}
}

func (r *Replica) raftConfig() *raft.Config {
	c := raft.DefaultConfig()
	c.LocalID = serverID(r.self)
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
	in := &instance{replica: r, started: make(chan struct{}), inbox: make(chan raft.RPC), followers: make(map[txn.Member]*follower)}
	in.ctx, in.cancel = context.WithCancel(context.Background())
	// NewRaft reads the log, and a failed read halts the goroutine that it is on.
	err := errors.New("its Raft log is unreadable")
	go func() {
		defer close(in.started)
		in.raft, err = raft.NewRaft(r.raftConfig(), fsm{r}, r.store, r.store, r.store, in)
	}()
	<-in.started
	if err != nil {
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

func (in *instance) soleVoter() bool {
	return slices.Equal(in.members().Voters, []txn.Member{in.replica.self})
}

// muted reports whether the instance should fall silent, so that a replica with
// a working disk and sound data takes over.
func (in *instance) muted() bool {
	r := in.replica
	stalled := r.host.stalled.Load() || r.stalled.Load()
	return r.quarantined.Load() || stalled && !in.soleVoter()
}

// campaign starts an election at once.
func (in *instance) campaign(ctx context.Context, from txn.Member) error {
	_, err := deliver[raft.TimeoutNowResponse](ctx, in, &raft.TimeoutNowRequest{RPCHeader: header(from)})
	return err
}
