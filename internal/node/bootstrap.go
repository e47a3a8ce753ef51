package node

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// The bootstrap methods are those that work without a cluster. A node that has no
// topology knows no node ids, so it calls them by address.

const (
	probeTimeout = time.Second
	// bootstrapPause is the wait before a bootstrap call is tried again.
	bootstrapPause = 200 * time.Millisecond
	// helloTimeout bounds how long a hello waits for the cluster's time.
	helloTimeout = 200 * time.Millisecond
)

func (n *Node) handleBootstrap() {
	wire.Hello.Handle(&n.bootstrapClients, n.serveHello)
	wire.Init.Handle(&n.bootstrapClients, n.serveInit)
	introduceMethod.Handle(&n.bootstrapPeers, n.serveIntroduce)
	adoptMethod.Handle(&n.bootstrapPeers, n.serveAdopt)
	enterMethod.Handle(&n.bootstrapPeers, n.serveEnter)
}

// bootstrapAt returns a caller for the bootstrap methods of the node at an address,
// which may be this node's own.
func (n *Node) bootstrapAt(address string) rpc.Caller {
	return rpc.CallerFunc(func(ctx context.Context, req rpc.Request) ([]byte, error) {
		if address == n.address {
			return n.bootstrapPeers.Call(ctx, req)
		}
		return n.network.Call(ctx, address, req)
	})
}

// serveHello waits briefly for the cluster's time, which a client needs for its ids.
func (n *Node) serveHello(ctx context.Context, _ rpc.Header, _ *rpc.Empty) (*wire.HelloReply, error) {
	m := n.member.Load()
	if m == nil {
		return nil, nil
	}
	start := time.Now()
	for m.monitor.Now() == 0 && time.Since(start) < helloTimeout {
		if !tasks.Sleep(ctx, 5*time.Millisecond) {
			break
		}
	}
	return &wire.HelloReply{Cluster: m.cluster, Node: m.self, Now: m.monitor.Now(), Coordinators: len(m.topology().Coordinators)}, nil
}

func (n *Node) serveIntroduce(context.Context, rpc.Header, *rpc.Empty) (*introduction, error) {
	reply := &introduction{Incarnation: uint64(n.incarnation), Address: n.address, Zone: n.config.Zone}
	if m := n.member.Load(); m != nil {
		reply.Topology = m.topology().Encode()
		reply.Leads = new(slices.Collect(maps.Keys(m.host.Leading())))
	}
	return reply, nil
}

// probeResult is what the node at an address said when it was asked to introduce itself.
type probeResult struct {
	// dialed is the address that was asked. The node may advertise another.
	dialed   string
	node     catalog.Node
	topology *catalog.Topology // nil if the node belongs to no cluster
	leads    *[]txn.GroupID    // nil if the node does not say what it leads
	err      error
}

func (p probeResult) isMember() bool { return p.err == nil && p.topology != nil }

func (p probeResult) isMemberOf(cluster txn.ClusterID) bool {
	return p.isMember() && p.topology.Cluster == cluster
}

func (p probeResult) hasIncarnation(incarnation catalog.Incarnation) bool {
	return p.err == nil && p.node.Incarnation == incarnation
}

func (n *Node) probe(ctx context.Context, address string) probeResult {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	reply, err := introduceMethod.Call(ctx, n.bootstrapAt(address), &rpc.Empty{})
	if err != nil {
		return probeResult{dialed: address, node: catalog.Node{Address: address}, err: err}
	}
	p := probeResult{
		dialed: address,
		node:   catalog.Node{Incarnation: catalog.Incarnation(reply.Incarnation), Address: reply.Address, Zone: reply.Zone},
		leads:  reply.Leads,
	}
	if len(reply.Topology) > 0 {
		p.topology, p.err = catalog.Decode(reply.Topology)
	}
	return p
}

// probeAll probes the addresses in parallel.
func (n *Node) probeAll(ctx context.Context, addresses []string) []probeResult {
	results := make([]probeResult, len(addresses))
	_ = n.tasks.Each(len(addresses), func(i int) error {
		results[i] = n.probe(ctx, addresses[i])
		return nil
	})
	return results
}

func (n *Node) probeJoinList(ctx context.Context) []probeResult {
	return n.probeAll(ctx, n.config.Join)
}
