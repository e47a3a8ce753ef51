package node

import (
	"context"
	"errors"
	"slices"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/cluster/controller"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// awaitCluster runs until the node is a member, or knows that it cannot be one.
func (n *Node) awaitCluster() {
	ctx := n.tasks.Context()
	waiting := func() bool { return n.member.Load() == nil && ctx.Err() == nil }
	loggedReason := ""
	for waiting() {
		err := n.tryToJoin(ctx)
		switch {
		case err == nil || !waiting():
		case !mayJoinLater(err):
			n.reportFailure(err)
			return
		case txn.Detail(err) != loggedReason:
			loggedReason = txn.Detail(err)
			n.config.Logger.Info("waiting to enter the cluster", "reason", loggedReason)
		}
		tasks.Sleep(ctx, bootstrapPause)
	}
}

// mayJoinLater reports whether tryToJoin is worth repeating after an error.
// AlreadyExists means that another node has founded the cluster first.
func mayJoinLater(err error) bool {
	return rpc.Undelivered(err) || errors.Is(err, txn.AlreadyExists) || txn.CodeOf(err) == txn.Unavailable
}

// tryToJoin joins the cluster that most members among --join belong to. If there is
// no member, it founds a cluster if Config.Init says so, and otherwise does nothing.
func (n *Node) tryToJoin(ctx context.Context) error {
	members := slices.DeleteFunc(n.probeJoinList(ctx), func(p probeResult) bool { return !p.isMember() })
	if len(members) == 0 && n.config.Init != nil {
		return n.foundCluster(ctx, n.config.Init)
	}
	var lastErr error
	for _, p := range members {
		if p.topology.Find(n.incarnation) != nil {
			// The node is a founder, or the answer to its earlier request was lost.
			return n.becomeMember(ctx, p.topology, firstRun)
		}
		if !mostBelongTo(p.topology.Cluster, members) {
			lastErr = txn.Unavailable.Errorf("the nodes of --join belong to different clusters")
			continue
		}
		req := &controller.JoinRequest{Incarnation: uint64(n.incarnation), Address: n.address, Zone: n.config.Zone, Seen: p.topology.Version}
		admitted, err := enterMethod.Call(ctx, n.bootstrapAt(p.dialed), req)
		if err != nil {
			lastErr = err
			continue
		}
		topology, err := catalog.Decode(admitted.Topology)
		if err != nil {
			return err
		}
		return n.becomeMember(ctx, topology, firstRun)
	}
	return lastErr
}

func mostBelongTo(cluster txn.ClusterID, members []probeResult) bool {
	count := 0
	for _, p := range members {
		if p.isMemberOf(cluster) {
			count++
		}
	}
	return count >= txn.Majority(len(members))
}

// serveEnter passes the request of a joining node on to the controller.
func (n *Node) serveEnter(ctx context.Context, _ rpc.Header, req *controller.JoinRequest) (*controller.Outcome, error) {
	m := n.member.Load()
	if m == nil {
		return nil, n.errNoCluster()
	}
	if req.Seen == 0 {
		req.Seen = m.topology().Version
	}
	// If the cluster cannot reach the node, moves of replicas to it would never end.
	if p := n.probe(ctx, req.Address); !p.hasIncarnation(catalog.Incarnation(req.Incarnation)) {
		return nil, txn.Unavailable.Errorf("the cluster does not reach this node at %s; check --advertise", req.Address)
	}
	return controller.Join.Call(ctx, m.toCatalog(), req)
}
