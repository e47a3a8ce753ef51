package node

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// preferredLeaderTimeout is how long init waits for each group to be led by its
// preferred node.
const preferredLeaderTimeout = 4 * time.Second

var errInitialized = txn.AlreadyExists.Errorf("the cluster is already initialized")

func (n *Node) serveInit(ctx context.Context, _ rpc.Header, req *wire.InitRequest) (*rpc.Empty, error) {
	if err := n.foundCluster(ctx, req); err != nil {
		return nil, err
	}
	return nil, n.member.Load().awaitLeaders(ctx)
}

// foundCluster makes a cluster of this node and the nodes of --join.
func (n *Node) foundCluster(ctx context.Context, req *wire.InitRequest) error {
	if n.member.Load() != nil {
		if len(n.config.Join) == 0 {
			return txn.AlreadyExists.Errorf("the cluster is already initialized: a node started without --join is a cluster of one. Others can --join it, and 'kvctl shard split' makes shards")
		}
		return errInitialized
	}
	founders, err := n.gatherFounders(ctx)
	if err != nil {
		return err
	}
	topology, err := planCluster(founders, req)
	if err != nil {
		return err
	}
	plan := &topologyMessage{Topology: topology.Encode()}

	// The founder with the lowest incarnation takes the first plan that reaches it,
	// and refuses any other. So two inits at once found one cluster.
	arbiter := slices.MinFunc(topology.Nodes, func(a, b catalog.Node) int { return cmp.Compare(a.Incarnation, b.Incarnation) })
	if err := n.deliverPlan(ctx, arbiter.Address, plan); err != nil {
		return err
	}

	// The cluster now exists. A founder that misses this call finds it in awaitCluster.
	_ = n.tasks.Each(len(topology.Nodes), func(i int) error {
		_, err := adoptMethod.Call(ctx, n.bootstrapAt(topology.Nodes[i].Address), plan)
		return err
	})
	return n.becomeMember(ctx, topology, firstRun)
}

// foundClusterOfOne makes a cluster of a node that was started without --join.
func (n *Node) foundClusterOfOne(ctx context.Context) error {
	req := cmp.Or(n.config.Init, &wire.InitRequest{})
	topology, err := planCluster([]catalog.Node{n.asFounder()}, req)
	if err != nil {
		return err
	}
	return n.becomeMember(ctx, topology, firstRun)
}

func (n *Node) asFounder() catalog.Node {
	return catalog.Node{Incarnation: n.incarnation, Address: n.address, Zone: n.config.Zone}
}

// gatherFounders returns the nodes of --join and this node, each once. It fails
// unless all are up, and none belongs to a cluster.
func (n *Node) gatherFounders(ctx context.Context) ([]catalog.Node, error) {
	var founders []catalog.Node
	add := func(node catalog.Node) {
		if !slices.ContainsFunc(founders, func(f catalog.Node) bool { return f.Incarnation == node.Incarnation }) {
			founders = append(founders, node)
		}
	}
	var firstErr error
	for _, p := range n.probeJoinList(ctx) {
		if p.topology != nil {
			return nil, txn.AlreadyExists.Errorf("the cluster is already initialized: %s belongs to cluster %s", p.node.Address, p.topology.Cluster)
		}
		firstErr = cmp.Or(firstErr, p.err)
		add(p.node)
	}
	if firstErr != nil {
		return nil, txn.Unavailable.Errorf("init needs every node of --join to be up (%s)", txn.Detail(firstErr))
	}
	add(n.asFounder())
	return founders, nil
}

func planCluster(founders []catalog.Node, req *wire.InitRequest) (*catalog.Topology, error) {
	id := txn.ClusterID(rand.Uint64() | 1) // Zero would mean no cluster.
	return catalog.Plan(id, founders, req.SplitAt, req.Replicas, req.Coordinators)
}

// deliverPlan sends a plan until the node at the address has taken or refused it.
func (n *Node) deliverPlan(ctx context.Context, address string, plan *topologyMessage) error {
	for {
		_, err := adoptMethod.Call(ctx, n.bootstrapAt(address), plan)
		if err == nil || !rpc.Undelivered(err) {
			return err
		}
		if n.tasks.Context().Err() != nil || !tasks.Sleep(ctx, bootstrapPause) {
			return err
		}
	}
}

func (n *Node) serveAdopt(ctx context.Context, _ rpc.Header, req *topologyMessage) (*rpc.Empty, error) {
	topology, err := catalog.Decode(req.Topology)
	if err != nil {
		return nil, err
	}
	return nil, n.becomeMember(ctx, topology, firstRun)
}

// awaitLeaders returns when every group serves. It waits a while longer for the
// preferred nodes to lead, since a later handover would abort the first transactions.
func (m *member) awaitLeaders(ctx context.Context) error {
	start := time.Now()
	for {
		s := m.status(ctx)
		groups := slices.Concat(s.Shards, s.Coordinators, []wire.GroupStatus{s.Catalog})
		allLed := !slices.ContainsFunc(groups, func(g wire.GroupStatus) bool { return g.Leader == 0 })
		allPreferred := !slices.ContainsFunc(groups, func(g wire.GroupStatus) bool { return g.Leader != g.Preferred })
		if allPreferred || allLed && time.Since(start) > preferredLeaderTimeout {
			if _, err := m.oracle.Next(ctx); err == nil {
				return nil
			}
		}
		if m.tasks.Context().Err() != nil || !tasks.Sleep(ctx, 10*time.Millisecond) {
			return txn.Internal.Errorf("the cluster was founded, but does not serve yet; check the status")
		}
	}
}
