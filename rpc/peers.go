package rpc

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/kvd-db/kvd/txn"
)

// Peers is one node's way to call the nodes of its cluster, itself included,
// and to be called by them.
type Peers struct {
	// Mux holds this node's handlers.
	Mux Mux

	cluster txn.ClusterID
	self    txn.NodeID
	network Network
	closed  atomic.Bool
	calls   atomic.Uint64

	mu    sync.RWMutex
	peers map[txn.NodeID]peer
}

type peer struct {
	// listed is its address in the topology, and address where it really is.
	listed, address string
	via             txn.NodeID // the node that relays to it, or zero
}

// NewPeers returns the peers of node self.
func NewPeers(cluster txn.ClusterID, self txn.NodeID, addresses map[txn.NodeID]string, network Network) *Peers {
	p := &Peers{cluster: cluster, self: self, network: network}
	p.List(addresses)
	return p
}

// List replaces the set of nodes.
func (p *Peers) List(addresses map[txn.NodeID]string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	known := p.peers
	p.peers = make(map[txn.NodeID]peer)
	for id, address := range addresses {
		if known[id].listed == address {
			p.peers[id] = known[id]
		} else {
			p.peers[id] = peer{listed: address, address: address}
		}
	}
}

// Locate notes the address that a node gives for itself. It takes effect at once,
// because the topology may need that node's vote before it can list the address.
func (p *Peers) Locate(node txn.NodeID, address string) {
	p.edit(node, func(o *peer) { o.address = address })
}

func (p *Peers) edit(node txn.NodeID, change func(*peer)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if o, ok := p.peers[node]; ok {
		change(&o)
		p.peers[node] = o
	}
}

// route returns the address to send a node's requests to, or "" if the node is unknown.
func (p *Peers) route(node txn.NodeID, mayRelay bool) (address string, relayed bool) {
	p.mu.RLock()
	defer p.mu.RUnlock()
	o := p.peers[node]
	if via, ok := p.peers[o.via]; ok && mayRelay {
		return via.address, true
	}
	return o.address, false
}

// Self is this node's id.
func (p *Peers) Self() txn.NodeID { return p.self }

// Calls counts the requests sent to other nodes.
func (p *Peers) Calls() uint64 { return p.calls.Load() }

// Close makes every later call fail, and routers give up at once.
func (p *Peers) Close() { p.closed.Store(true) }

// SetRelay sends calls for node through via, or directly if via is zero.
// Raft survives one cut link, but a commit needs the leaders of several groups
// to reach each other, and they may sit at its two ends.
func (p *Peers) SetRelay(node, via txn.NodeID) { p.edit(node, func(o *peer) { o.via = via }) }

// To returns a caller for a group on a node. The group is zero for the node itself.
func (p *Peers) To(node txn.NodeID, group txn.GroupID) Caller {
	return CallerFunc(func(ctx context.Context, req Request) ([]byte, error) {
		req.Group = group
		return p.send(ctx, node, req, true)
	})
}

// Direct is like To, but never goes through a relay.
func (p *Peers) Direct(node txn.NodeID) Caller {
	return CallerFunc(func(ctx context.Context, req Request) ([]byte, error) {
		return p.send(ctx, node, req, false)
	})
}

func (p *Peers) send(ctx context.Context, node txn.NodeID, req Request, mayRelay bool) ([]byte, error) {
	req.Cluster, req.From, req.To = p.cluster, p.self, node
	if p.closed.Load() {
		return nil, txn.NotSent.Errorf("the node is stopping")
	}
	if node == p.self {
		return p.Mux.Call(ctx, req)
	}
	address, relayed := p.route(node, mayRelay)
	if address == "" {
		return nil, txn.NotSent.Errorf("node %d is not in the cluster", node)
	}
	req.Relay = relayed
	p.calls.Add(1)
	return p.network.Call(ctx, address, req)
}

// Call serves a request that came over the network.
func (p *Peers) Call(ctx context.Context, req Request) ([]byte, error) {
	target, _ := p.route(req.To, false)
	switch {
	case req.Cluster != p.cluster:
		return nil, txn.NotSent.Errorf("the node at that address belongs to cluster %s, not %s", p.cluster, req.Cluster)
	case req.To == p.self:
		return p.Mux.Call(ctx, req)
	case req.Relay && target != "":
		req.Relay = false
		return p.network.Call(ctx, target, req)
	default:
		return nil, txn.NotSent.Errorf("the node at that address is node %d, not %d", p.self, req.To)
	}
}
