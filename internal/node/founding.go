package node

import (
	"cmp"
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// A cluster is founded in three steps. The node that is asked collects the
// others' incarnations and plans a topology. The node with the lowest
// incarnation stores the first plan that reaches it, so two inits at once found
// one cluster. The rest adopt it when told, or when they next ask around.

const (
	introduceTime = time.Second
	askAroundTime = 200 * time.Millisecond
	// spreadTime is how long init waits for leaders to be where they belong.
	spreadTime = 4 * time.Second
)

// acquaintance is a node's answer to introduceMethod.
type acquaintance struct {
	via      string // the address that was asked
	node     catalog.Node
	topology *catalog.Topology // nil before init
	leads    *[]txn.GroupID    // nil if it does not say
	err      error
}

func (n *Node) describe() catalog.Node {
	return catalog.Node{Incarnation: n.incarnation, Address: n.address, Zone: n.config.Zone}
}

func plan(nodes []catalog.Node, req *wire.InitRequest) (*catalog.Topology, error) {
	return catalog.Plan(txn.ClusterID(rand.Uint64()|1), nodes, req.SplitAt, req.Replicas, req.Coordinators)
}

func (n *Node) at(address string) rpc.Caller {
	return rpc.CallerFunc(func(ctx context.Context, req rpc.Request) ([]byte, error) {
		if address == n.address {
			return n.lobbyPeers.Call(ctx, req)
		}
		return n.network.Call(ctx, address, req)
	})
}

func (n *Node) handleLobby() {
	wire.Hello.Handle(&n.lobbyClients, n.hello)
	wire.Init.Handle(&n.lobbyClients, func(ctx context.Context, _ rpc.Header, req *wire.InitRequest) (*rpc.Empty, error) {
		if err := n.found(ctx, req); err != nil {
			return nil, err
		}
		return nil, n.member.Load().awaitLeaders(ctx)
	})
	introduceMethod.Handle(&n.lobbyPeers, func(context.Context, rpc.Header, *rpc.Empty) (*introduction, error) {
		reply := &introduction{Incarnation: uint64(n.incarnation), Address: n.address, Zone: n.config.Zone}
		if m := n.member.Load(); m != nil {
			reply.Topology = m.topology().Encode()
			reply.Leads = new(slices.Collect(maps.Keys(m.host.Leading())))
		}
		return reply, nil
	})
	enterMethod.Handle(&n.lobbyPeers, n.serveEnter)
	adoptMethod.Handle(&n.lobbyPeers, func(ctx context.Context, _ rpc.Header, req *founding) (*rpc.Empty, error) {
		topology, err := catalog.Decode(req.Topology)
		if err != nil {
			return nil, err
		}
		return nil, n.become(ctx, topology, true)
	})
}

// hello waits briefly for the cluster's time, which a client needs for its ids.
func (n *Node) hello(ctx context.Context, _ rpc.Header, _ *rpc.Empty) (*wire.HelloReply, error) {
	m := n.member.Load()
	if m == nil {
		return nil, nil
	}
	for start := time.Now(); m.monitor.Now() == 0 && time.Since(start) < askAroundTime; {
		tasks.Sleep(ctx, 5*time.Millisecond)
		if ctx.Err() != nil {
			break
		}
	}
	return &wire.HelloReply{Cluster: m.cluster, Node: m.self, Now: m.monitor.Now(), Coordinators: len(m.topology().Coordinators)}, nil
}

// askAround introduces the node to each address that it was told to join.
func (n *Node) askAround(ctx context.Context) []acquaintance {
	met := make([]acquaintance, len(n.config.Join))
	_ = n.tasks.Each(len(met), func(i int) error {
		met[i] = n.introduce(ctx, n.config.Join[i])
		return nil
	})
	return met
}

func (n *Node) introduce(ctx context.Context, address string) acquaintance {
	ctx, cancel := context.WithTimeout(ctx, introduceTime)
	defer cancel()
	a := acquaintance{via: address, node: catalog.Node{Address: address}}
	reply, err := introduceMethod.Call(ctx, n.at(address), &rpc.Empty{})
	if a.err = err; err == nil {
		a.node = catalog.Node{Incarnation: catalog.Incarnation(reply.Incarnation), Address: reply.Address, Zone: reply.Zone}
		a.leads = reply.Leads
		if len(reply.Topology) > 0 {
			a.topology, a.err = catalog.Decode(reply.Topology)
		}
	}
	return a
}

// found makes a cluster of this node and those that it was told to join.
func (n *Node) found(ctx context.Context, req *wire.InitRequest) error {
	if n.member.Load() != nil && len(n.config.Join) == 0 {
		return txn.AlreadyExists.Errorf("the cluster is already initialized: a node started without --join is a cluster of one. Others can --join it, and 'kvctl shard split' makes shards")
	}
	if n.member.Load() != nil {
		return errInitialized
	}
	var nodes []catalog.Node
	add := func(node catalog.Node) {
		if !slices.ContainsFunc(nodes, func(o catalog.Node) bool { return o.Incarnation == node.Incarnation }) {
			nodes = append(nodes, node)
		}
	}
	var missing error
	for _, a := range n.askAround(ctx) {
		if a.topology != nil {
			return txn.AlreadyExists.Errorf("the cluster is already initialized: %s belongs to cluster %s", a.node.Address, a.topology.Cluster)
		}
		missing = cmp.Or(missing, a.err)
		add(a.node)
	}
	if missing != nil {
		return txn.Unavailable.Errorf("init needs every node of --join to be up (%s)", txn.Detail(missing))
	}
	add(n.describe())
	topology, err := plan(nodes, req)
	if err != nil {
		return err
	}
	return n.publish(ctx, topology)
}

func (n *Node) publish(ctx context.Context, topology *catalog.Topology) error {
	text := topology.Encode()
	founder := slices.MinFunc(topology.Nodes, func(a, b catalog.Node) int { return cmp.Compare(a.Incarnation, b.Incarnation) })
	for {
		_, err := adoptMethod.Call(ctx, n.at(founder.Address), &founding{Topology: text})
		if err == nil {
			break
		}
		if !rpc.Undelivered(err) || n.tasks.Context().Err() != nil || !tasks.Sleep(ctx, askAroundTime) {
			return err
		}
	}
	_ = n.tasks.Each(len(topology.Nodes), func(i int) error {
		// One that misses this finds the cluster when it next asks around.
		_, err := adoptMethod.Call(ctx, n.at(topology.Nodes[i].Address), &founding{Topology: text})
		return err
	})
	return n.become(ctx, topology, true)
}
