package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/cluster/controller"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// lookPeriod is how often a member that misses other nodes asks --join for them.
const lookPeriod = 2 * time.Second

// awaitCluster runs until the node is a member, or knows that it cannot be.
func (n *Node) awaitCluster() {
	ctx := n.tasks.Context()
	for waiting := ""; n.member.Load() == nil && ctx.Err() == nil; tasks.Sleep(ctx, askAroundTime) {
		err := n.tryToEnter(ctx)
		switch {
		case err == nil || ctx.Err() != nil || n.member.Load() != nil:
		case !rpc.Undelivered(err) && !errors.Is(err, txn.AlreadyExists) && txn.CodeOf(err) != txn.Unavailable:
			n.reportFailure(err)
			return
		case txn.Detail(err) != waiting:
			waiting = txn.Detail(err)
			n.config.Logger.Info("waiting to enter the cluster", "reason", waiting)
		}
	}
}

// tryToEnter joins the cluster that most of --join belong to, or else founds one
// if it was told to.
func (n *Node) tryToEnter(ctx context.Context) (err error) {
	members := slices.DeleteFunc(n.askAround(ctx), func(a acquaintance) bool { return a.topology == nil || a.err != nil })
	if len(members) == 0 && n.config.Init != nil {
		return n.found(ctx, n.config.Init)
	}
	for _, a := range members {
		peers := slices.DeleteFunc(slices.Clone(members), func(o acquaintance) bool { return o.topology.Cluster != a.topology.Cluster })
		if a.topology.Find(n.incarnation) != nil {
			return n.become(ctx, a.topology, true)
		} else if 2*len(peers) <= len(members) {
			err = txn.Unavailable.Errorf("the nodes of --join belong to different clusters")
			continue
		}
		var outcome *controller.Outcome
		req := &controller.JoinRequest{Incarnation: uint64(n.incarnation), Address: n.address, Zone: n.config.Zone, Seen: a.topology.Version}
		if outcome, err = enterMethod.Call(ctx, n.at(a.via), req); err == nil {
			topology, err := catalog.Decode(outcome.Topology)
			if err != nil {
				return err
			}
			return n.become(ctx, topology, true)
		}
	}
	return err
}

// serveEnter passes a newcomer's request on to the steward.
func (n *Node) serveEnter(ctx context.Context, _ rpc.Header, req *controller.JoinRequest) (*controller.Outcome, error) {
	m := n.member.Load()
	if m == nil {
		return nil, txn.NotSent.Errorf("the node at %s belongs to no cluster", n.address)
	}
	if req.Seen == 0 {
		req.Seen = m.topology().Version
	}
	// Replicas would be moved to it, and wait for it in vain.
	if a := n.introduce(ctx, req.Address); a.err != nil || uint64(a.node.Incarnation) != req.Incarnation {
		return nil, txn.Unavailable.Errorf("the cluster does not reach this node at %s; check --advertise", req.Address)
	}
	return controller.Join.Call(ctx, m.router.To(m.topology().Catalog.ID), req)
}

// lookAround finds the nodes that have changed address, or the cluster itself if
// every node that this one knew has been replaced.
func (m *member) lookAround() {
	if !slices.ContainsFunc(m.topology().Nodes, func(n catalog.Node) bool { return m.monitor.Silence(n.ID) > 0 }) {
		return
	}
	for _, a := range m.node.askAround(m.tasks.Context()) {
		if a.topology == nil || a.err != nil || a.topology.Cluster != m.cluster {
			continue
		}
		m.directory.Adopt(a.topology)
		if node := m.topology().Find(a.node.Incarnation); node != nil {
			m.peers.Locate(node.ID, a.node.Address)
		}
	}
}

// ErrRemoved is why a node stops when it learns that it is no longer a member.
var ErrRemoved = errors.New("this node has been removed")

func (n *Node) removed(t *catalog.Topology) error {
	return fmt.Errorf("%w from cluster %s; to use it again, empty the data directory %s and start it with --join", ErrRemoved, t.Cluster, n.dir.Path())
}

// checkBelonging refuses a directory of another cluster than most of --join
// belong to, and a copy of a directory that is in use at another address.
func (n *Node) checkBelonging(ctx context.Context, topology *catalog.Topology) error {
	self := topology.Find(n.incarnation)
	if self == nil {
		return n.removed(topology)
	}
	others, strangers := 0, []acquaintance(nil)
	for _, a := range n.askAround(ctx) {
		if a.node.Address != n.address {
			others++
		}
		if a.err == nil && a.topology != nil && a.topology.Cluster != topology.Cluster {
			strangers = append(strangers, a)
		}
	}
	switch {
	case 2*len(strangers) > others:
		return txn.WrongCluster.Errorf("the data directory %s belongs to another cluster (%s) than %s does; use this node's own directory, or correct --join",
			n.dir.Path(), topology.Cluster, strangers[0].node.Address)
	case len(topology.Nodes) == 1 || self.Address == n.address:
		return nil
	case controller.Unreachable(n.address):
		return txn.Invalid.Errorf("the data directory %s belongs to node %d of a cluster, whose other nodes cannot reach %q; give an address to listen on or advertise", n.dir.Path(), self.ID, n.address)
	}
	if a := n.introduce(ctx, self.Address); a.err == nil && a.node.Incarnation == n.incarnation {
		return txn.WrongCluster.Errorf("the data directory %s is a copy of that of node %d, which is running at %s; a new node needs an empty one", n.dir.Path(), self.ID, self.Address)
	}
	return nil
}
