package node

import (
	"context"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/cluster/health"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// A group that changes while it is checked gets maxChecks tries. Each waits up to
// recheckTimeout for a new topology.
const (
	maxChecks      = 4
	recheckTimeout = time.Second
)

// serveCheck has the replicas of each group hash their state at one log index.
func (m *member) serveCheck(ctx context.Context, _ rpc.Header, _ *rpc.Empty) (*wire.CheckReply, error) {
	groups := slices.Collect(m.topology().Groups())
	checks := make([]wire.GroupCheck, len(groups))
	_ = m.tasks.Each(len(groups), func(i int) error {
		checks[i] = m.checkThroughChanges(ctx, groups[i].ID)
		return nil
	})
	gone := func(c wire.GroupCheck) bool { return c.ID == 0 }
	return &wire.CheckReply{Groups: slices.DeleteFunc(checks, gone)}, nil
}

// checkThroughChanges tries again if a live node gave no hash and the layout may
// be why: a replica that has moved away is no fault. It returns the zero value
// for a group that has ceased to exist. Hashes that differ are never retried.
func (m *member) checkThroughChanges(ctx context.Context, id txn.GroupID) wire.GroupCheck {
	failedOnLiveNode := func(r wire.ReplicaCheck) bool { return r.Problem != "" && m.monitor.Silence(r.Node) == 0 }
	for try := 1; ; try++ {
		t := m.topology()
		g := t.Group(id)
		if g == nil {
			return wire.GroupCheck{}
		}
		check := m.checkGroup(ctx, g)
		worthRetrying := slices.ContainsFunc(check.Replicas, failedOnLiveNode) && health.AgreementOf(check) != health.Different
		if !worthRetrying || try == maxChecks || ctx.Err() != nil {
			return check
		}
		next := m.directory.Await(ctx, t.Version, recheckTimeout)
		if next.Version == t.Version && !g.Moving() {
			return check
		}
	}
}

// checkGroup collects the hashes of a group's members, and so leaves out the replicas
// that a move is still filling.
func (m *member) checkGroup(ctx context.Context, g *catalog.Group) wire.GroupCheck {
	index, checkpointErr := replica.Checkpoint(ctx, m.router.To(g.ID))
	hashOn := func(node txn.NodeID) ([]byte, error) {
		if checkpointErr != nil {
			return nil, checkpointErr
		}
		return replica.Hash(ctx, m.peers.To(node, g.ID), index)
	}
	nodes := txn.SortedNodesOf(g.Members)
	replicas := make([]wire.ReplicaCheck, len(nodes))
	_ = m.tasks.Each(len(nodes), func(i int) error {
		hash, err := hashOn(nodes[i])
		replicas[i] = wire.ReplicaCheck{Node: nodes[i], Hash: hash}
		if err != nil {
			replicas[i].Problem = txn.Detail(err)
		}
		return nil
	})
	return wire.GroupCheck{ID: g.ID, Name: g.Name, Index: uint64(index), Replicas: replicas}
}
