package node

import (
	"context"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// A group that changes while it is checked gets maxChecks tries, and up to
// settleTime between two of them.
const (
	maxChecks  = 4
	settleTime = time.Second
)

// check has the replicas of each group hash their state at one log index.
func (m *member) check(ctx context.Context, _ rpc.Header, _ *rpc.Empty) (*wire.CheckReply, error) {
	groups := slices.Collect(m.topology().Groups())
	checks := make([]wire.GroupCheck, len(groups))
	err := m.tasks.Each(len(groups), func(i int) (err error) {
		checks[i], err = m.checkThroughChanges(ctx, groups[i].ID)
		return err
	})
	return &wire.CheckReply{Groups: slices.DeleteFunc(checks, func(c wire.GroupCheck) bool { return c.ID == 0 })}, err
}

// checkThroughChanges tries again if a live node gave no hash and the layout may
// be why: a replica that has moved away is no fault. It returns the zero value
// for a group that has ceased to exist. Hashes that differ are never retried.
func (m *member) checkThroughChanges(ctx context.Context, id txn.GroupID) (wire.GroupCheck, error) {
	for tries := 1; ; tries++ {
		t := m.topology()
		g := t.Group(id)
		if g == nil {
			return wire.GroupCheck{}, nil
		}
		c, err := m.checkGroup(ctx, g)
		missed := slices.ContainsFunc(c.Replicas, func(r wire.ReplicaCheck) bool { return r.Problem != "" && m.monitor.Silence(r.Node) == 0 })
		if err != nil || !missed || differ(c.Replicas) || tries == maxChecks || ctx.Err() != nil {
			return c, err
		}
		if next := m.directory.Await(ctx, t.Version, settleTime); next.Version == t.Version && !g.Moving() {
			return c, nil
		}
	}
}

func differ(replicas []wire.ReplicaCheck) bool {
	hashes := make(map[string]bool)
	for _, r := range replicas {
		if len(r.Hash) > 0 {
			hashes[string(r.Hash)] = true
		}
	}
	return len(hashes) > 1
}

// checkGroup leaves out the replicas that are still being filled.
func (m *member) checkGroup(ctx context.Context, g *catalog.Group) (wire.GroupCheck, error) {
	index, failure := replica.Checkpoint(ctx, m.router.To(g.ID))
	members := txn.SortedNodesOf(g.Members)
	c := wire.GroupCheck{ID: g.ID, Name: g.Name, Index: uint64(index), Replicas: make([]wire.ReplicaCheck, len(members))}
	return c, m.tasks.Each(len(members), func(k int) error {
		r, err := &c.Replicas[k], failure
		if r.Node = members[k]; err == nil {
			r.Hash, err = replica.Hash(ctx, m.peers.To(r.Node, g.ID), index)
		}
		if err != nil {
			r.Problem = txn.Detail(err)
		}
		return nil
	})
}
