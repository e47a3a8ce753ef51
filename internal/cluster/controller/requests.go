package controller

import (
	"bytes"
	"context"
	"errors"
	"net"
	"slices"

	"github.com/kvd-db/kvd/internal/cluster/balancer"
	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// maxNodes bounds the nodes of a cluster, each of which pings all the others.
const maxNodes = 1024

var (
	errRequestOutdated = txn.Refused.Errorf("since this request was made, it was tried and given up, or other requests overtook it; see the status, and ask again if you still want it")
	// errJoinOutdated is Unavailable, so that a node which still wants to join asks again.
	errJoinOutdated = txn.Unavailable.Errorf("the layout has changed since the node asked to join")
)

func (c *controller) serveJoin(ctx context.Context, req *JoinRequest) (*Outcome, error) {
	defer c.hit(failpoint.ControllerAfterJoin, c.editor.Lead.Group())
	return c.serve(ctx, request{
		seen:        req.Seen,
		subjects:    []catalog.Subject{catalog.AddressSubject(req.Address)},
		review:      func(next *catalog.Topology) verdict { return c.reviewJoin(next, req) },
		errOutdated: errJoinOutdated,
	})
}

func (c *controller) reviewJoin(next *catalog.Topology, req *JoinRequest) verdict {
	incarnation := catalog.Incarnation(req.Incarnation)
	if next.Find(incarnation) != nil {
		return verdict{state: complete}
	}
	if len(next.Nodes) >= maxNodes {
		return refuse("the cluster has %d nodes, which is the limit", maxNodes)
	}
	for i := range next.Nodes {
		n := &next.Nodes[i]
		if Unreachable(n.Address) {
			return refuse("node %d listens on %q, which other nodes cannot reach; restart it with --advertise", n.ID, n.Address)
		}
		if n.Address != req.Address {
			continue
		}
		// The new node is n with a wiped disk, so n's replicas are replaced without
		// waiting for it to count as dead.
		if c.isUp(n.ID) {
			return verdict{state: postponed, reason: txn.Unavailable.Errorf("node %d still answers at %s", n.ID, n.Address)}
		}
		n.State = catalog.Removing
		next.Decide(catalog.NodeSubject(n.ID))
	}
	next.AddNode(catalog.Node{Incarnation: incarnation, Address: req.Address, Zone: req.Zone, Joining: true})
	return verdict{state: accepted}
}

// Unreachable reports whether an address names no host that another node could dial.
func Unreachable(address string) bool {
	if address == "" {
		return true
	}
	host, _, err := net.SplitHostPort(address)
	return err == nil && (host == "" || net.ParseIP(host).IsUnspecified())
}

// boundaryChange is a request for a split or a merge at a key.
type boundaryChange struct {
	key []byte
	// begunOn is the shard on which this request has begun its change, or zero.
	begunOn txn.GroupID
}

func (c *controller) serveSplit(ctx context.Context, req *wire.Boundary) (*Outcome, error) {
	return c.serveBoundary(ctx, req, c.reviewSplit)
}

func (c *controller) serveMerge(ctx context.Context, req *wire.Boundary) (*Outcome, error) {
	return c.serveBoundary(ctx, req, c.reviewMerge)
}

func (c *controller) serveBoundary(ctx context.Context, req *wire.Boundary, review func(*catalog.Topology, *boundaryChange) verdict) (*Outcome, error) {
	if err := txn.CheckKey(req.Key); err != nil {
		return nil, err
	}
	change := &boundaryChange{key: req.Key}
	return c.serve(ctx, request{
		seen:        req.Seen,
		subjects:    []catalog.Subject{catalog.BoundarySubject(req.Key)},
		review:      func(next *catalog.Topology) verdict { return review(next, change) },
		errOutdated: errRequestOutdated,
	})
}

func (c *controller) reviewSplit(next *catalog.Topology, split *boundaryChange) verdict {
	i := next.IndexOf(split.key)
	shard := &next.Shards[i]

	// If the boundary exists and is to stay, it only has to be pinned.
	if bytes.Equal(shard.Keys.Start, split.key) && !next.Shards[i-1].Merging() {
		if shard.Pinned {
			return verdict{state: complete}
		}
		shard.Pinned = true
		return verdict{state: accepted}
	}
	if next.Busy(i) {
		return verdict{state: blocked}
	}
	if err := c.whyGivenUp(split, shard.ID); err != nil {
		return refuseWith(err)
	}
	if err := c.checkMajority(shard.Name, txn.NodesOf(shard.Members)); err != nil {
		return refuseWith(err)
	}
	split.begunOn = shard.ID
	if err := next.BeginSplit(i, split.key, true); err != nil {
		return refuseWith(err)
	}
	return verdict{state: accepted}
}

func (c *controller) reviewMerge(next *catalog.Topology, merge *boundaryChange) verdict {
	i := next.IndexOf(merge.key)
	right := &next.Shards[i]
	if !bytes.Equal(right.Keys.Start, merge.key) {
		return verdict{state: complete}
	}
	left := &next.Shards[i-1]
	if next.Busy(i-1) || next.Busy(i) {
		return verdict{state: blocked}
	}
	if err := c.whyGivenUp(merge, left.ID); err != nil {
		return refuseWith(err)
	}
	if err := c.checkAllUp(left.Members); err != nil {
		return refuseWith(txn.Refused.Recode(err))
	}
	if err := c.checkMajority(right.Name, txn.NodesOf(right.Members)); err != nil {
		return refuseWith(err)
	}
	merge.begunOn = left.ID
	next.BeginMerge(i - 1)
	return verdict{state: accepted}
}

// whyGivenUp returns the reason, if the change was begun on the shard and given up.
func (c *controller) whyGivenUp(change *boundaryChange, shard txn.GroupID) error {
	if change.begunOn != shard {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.givenUp[shard]; err != nil {
		return txn.Refused.Recode(err)
	}
	return nil
}

// replicaMove is a request to move one replica.
type replicaMove struct {
	*wire.MoveRequest
	// begunAt is the version in which this request began its move, or zero.
	begunAt txn.Version
}

func (c *controller) serveMove(ctx context.Context, req *wire.MoveRequest) (*Outcome, error) {
	move := &replicaMove{MoveRequest: req}
	return c.serve(ctx, request{
		seen:        req.Seen,
		subjects:    []catalog.Subject{catalog.ReplicaSubject(req.Group, req.From), catalog.ReplicaSubject(req.Group, req.To)},
		review:      func(next *catalog.Topology) verdict { return c.reviewMove(next, move) },
		errOutdated: errRequestOutdated,
	})
}

func (c *controller) reviewMove(next *catalog.Topology, move *replicaMove) verdict {
	g := next.Group(move.Group)
	if g == nil {
		return refuseWith(txn.Invalid.Errorf("there is no shard %d", move.Group))
	}
	to := next.Node(move.To)
	if to == nil {
		return refuseWith(txn.Invalid.Errorf("there is no node %d", move.To))
	}

	nodes := txn.NodesOf(g.Members)
	onSource := slices.Contains(nodes, move.From)
	onTarget := slices.Contains(nodes, move.To)
	begun := move.begunAt != 0
	switch {
	case begun && g.Placed == move.begunAt && g.Moving():
		return verdict{state: underWay}
	case onTarget && !onSource:
		return verdict{state: complete}
	case begun:
		return refuse("the move of %s was given up, or overtaken by another; see the status", g.Name)
	case busy(next, g):
		return verdict{state: blocked}
	case onTarget:
		return refuse("node %d has a replica of %s already", move.To, g.Name)
	case !onSource:
		return refuse("node %d has no replica of %s; it is on the nodes %v", move.From, g.Name, nodes)
	case to.State != catalog.Active:
		return refuse("node %d is %s, and takes no replicas", to.ID, to.State)
	case !c.isUp(to.ID) && to.Joining:
		return refuse("node %d has not finished joining", to.ID)
	case !c.isUp(to.ID):
		return refuse("node %d is down", to.ID)
	}

	target := slices.DeleteFunc(slices.Clone(nodes), func(n txn.NodeID) bool { return n == move.From })
	target = append(target, move.To)
	beforeErr := c.checkMajority(g.Name, nodes)
	afterErr := c.checkMajority(g.Name, target)
	if err := errors.Join(beforeErr, afterErr); err != nil {
		return refuseWith(err)
	}
	next.Place(g, target)
	move.begunAt = next.Version
	return verdict{state: accepted}
}

// busy reports whether a group of any kind is moving, splitting or merging.
func busy(t *catalog.Topology, g *catalog.Group) bool {
	if i := t.ShardIndex(g.ID); i >= 0 {
		return t.Busy(i)
	}
	return g.Moving()
}

func (c *controller) serveDrain(ctx context.Context, req *wire.DrainRequest) (*Outcome, error) {
	return c.serve(ctx, request{
		seen:        req.Seen,
		subjects:    []catalog.Subject{catalog.NodeSubject(req.Node)},
		review:      func(next *catalog.Topology) verdict { return c.reviewDrain(next, req) },
		errOutdated: errRequestOutdated,
	})
}

// reviewDrain reviews a drain, a removal, or the cancellation of either.
func (c *controller) reviewDrain(next *catalog.Topology, req *wire.DrainRequest) verdict {
	if req.Node == 0 || req.Node > next.LastNode {
		return refuseWith(txn.Invalid.Errorf("there is no node %d", req.Node))
	}
	wanted := wantedState(req)
	n := next.Node(req.Node) // nil once it has been removed

	if req.Cancel {
		switch {
		case n == nil:
			return refuse("node %d has been removed", req.Node)
		case n.State == catalog.Active:
			return verdict{state: complete}
		}
		n.State = wanted
		return verdict{state: accepted}
	}

	// A removal is complete when the node is gone, and a drain when it hosts nothing.
	leaving := n != nil && (n.State == wanted || n.State == catalog.Removing)
	switch {
	case n == nil:
		return verdict{state: complete}
	case leaving && !req.Remove && next.Hosted(n.ID) == 0:
		return verdict{state: complete}
	case leaving:
		return verdict{state: underWay}
	}
	n.State = wanted
	if g := balancer.GroupNeeding(c.view(next), n.ID); g != nil {
		return refuse("without node %d, %s would have no majority among the nodes that are up; bring a node back, add one, or first remove one that is dead", n.ID, g.Name)
	}
	return verdict{state: accepted}
}

func wantedState(req *wire.DrainRequest) catalog.NodeState {
	switch {
	case req.Cancel:
		return catalog.Active
	case req.Remove:
		return catalog.Removing
	}
	return catalog.Draining
}

func (c *controller) isUp(node txn.NodeID) bool { return c.Monitor.Silence(node) == 0 }

// checkMajority refuses to change a group if too few of the nodes are up.
func (c *controller) checkMajority(groupName string, nodes []txn.NodeID) error {
	up := 0
	for _, node := range nodes {
		if c.isUp(node) {
			up++
		}
	}
	if up < txn.Majority(len(nodes)) {
		return txn.Refused.Errorf("%s would have no majority: %d of the nodes %v are up", groupName, up, nodes)
	}
	return nil
}
