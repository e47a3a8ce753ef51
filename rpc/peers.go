package rpc

import (
	"context"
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
	peers   map[txn.NodeID]*peer
	closed  atomic.Bool
	calls   atomic.Uint64
}

type peer struct {
	address string
	via     atomic.Uint32 // the txn.NodeID that relays to it, or zero
}

// NewPeers returns the peers of node self.
func NewPeers(cluster txn.ClusterID, self txn.NodeID, addresses map[txn.NodeID]string, network Network) *Peers {
	p := &Peers{cluster: cluster, self: self, network: network, peers: make(map[txn.NodeID]*peer)}
	for id, address := range addresses {
		p.peers[id] = &peer{address: address}
	}
	return p
}

// Self is this node's id.
func (p *Peers) Self() txn.NodeID { return p.self }

// Calls counts the requests sent to other nodes.
func (p *Peers) Calls() uint64 { return p.calls.Load() }

// Close makes every later call fail, and routers give up at once.
func (p *Peers) Close() { p.closed.Store(true) }

// SetRelay sends calls for node through via, or directly if that is zero.
// Raft survives one cut link, but a commit needs the leaders of several groups
// to reach each other, and they may sit at its two ends.
func (p *Peers) SetRelay(node, via txn.NodeID) { p.peers[node].via.Store(uint32(via)) }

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
	next := p.peers[node]
	if next == nil {
		return nil, txn.NotSent.Errorf("node %d is not in the cluster", node)
	}
	if via := txn.NodeID(next.via.Load()); via != 0 && mayRelay {
		next, req.Relay = p.peers[via], true
	}
	p.calls.Add(1)
	return p.network.Call(ctx, next.address, req)
}

// Call serves a request that came over the network.
func (p *Peers) Call(ctx context.Context, req Request) ([]byte, error) {
	switch target := p.peers[req.To]; {
	case req.Cluster != p.cluster:
		return nil, txn.NotSent.Errorf("the node at that address belongs to cluster %s, not %s", p.cluster, req.Cluster)
	case req.To == p.self:
		return p.Mux.Call(ctx, req)
	case req.Relay && target != nil:
		req.Relay = false
		return p.network.Call(ctx, target.address, req)
	default:
		return nil, txn.NotSent.Errorf("the node at that address is node %d, not %d", p.self, req.To)
	}
}
