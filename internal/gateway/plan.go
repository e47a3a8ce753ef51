package gateway

import (
	"context"
	"slices"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// plan finds the groups that take part, and checks that the commit is worth sending.
func (c *commitment) plan(ctx context.Context) error {
	err := c.gateway.retryMoved(ctx, func(topology *catalog.Topology) error { return c.route(ctx, topology) })
	if err != nil {
		return err
	}
	return c.gateway.checkCommittable(ctx, c.parts, c.decider)
}

// route finds the participants, and the group that decides.
func (c *commitment) route(ctx context.Context, topology *catalog.Topology) (err error) {
	if c.parts, err = c.participants(topology); err != nil {
		return err
	}
	c.large = false
	if c.onePhase() {
		if c.large, err = c.gateway.isLarge(ctx, c.parts[0]); err != nil {
			return err
		}
	}
	switch {
	case !c.onePhase():
		c.decider = topology.CoordinatorOf(c.age.ID)
	case c.parts[0].group != nil:
		c.decider = c.parts[0].group
	default:
		c.decider = topology.Group(c.parts[0].shard)
	}
	if c.decider == nil {
		return txn.Aborted.Errorf("the shard that it read has been merged away").Because(txn.CauseLocksLost, nil)
	}
	return nil
}

// checkCommittable refuses a commit that would fill a disk, or go to a group without
// a leader. At this point it is still certain that such a commit has applied nothing.
func (g *Gateway) checkCommittable(ctx context.Context, parts []*participant, decider *catalog.Group) error {
	if node := g.Monitor.DiskLow(); node != 0 && slices.ContainsFunc(parts, (*participant).addsData) {
		return txn.NoSpace.Errorf("node %d is short of disk space; puts are refused until some is freed, while reads and deletes go on", node)
	}
	for _, group := range []*catalog.Group{decider, &g.topology().Catalog} {
		leader := g.Router.To(group.ID)
		if g.Monitor.MajorityUp(group.Members) && leader.Answering() {
			continue
		}
		if _, err := rpc.Probe.Call(ctx, leader, &rpc.Empty{}); err != nil {
			return unavailable(err)
		}
	}
	return nil
}
