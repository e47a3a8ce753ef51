package node

import (
	"context"
	"sync"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// Clients serves the requests of package wire.
func (n *Node) Clients() rpc.Caller {
	return rpc.CallerFunc(func(ctx context.Context, req rpc.Request) ([]byte, error) {
		if err := n.admit(); err != nil {
			return nil, err
		}
		defer n.gate.leave()
		m := n.member.Load()
		switch {
		case req.Method == wire.Hello.ID || req.Method == wire.Init.ID:
			return n.bootstrapClients.Call(ctx, req)
		case m == nil:
			return nil, txn.NotSent.Errorf("%s is waiting for kvctl init", n.address)
		case req.Cluster != m.cluster:
			return nil, txn.WrongCluster.Errorf("%s belongs to cluster %s, not %s", n.address, m.cluster, req.Cluster)
		}
		return n.maskFailure(m.clients.Call(ctx, req))
	})
}

// Peers serves the requests of other nodes.
func (n *Node) Peers() rpc.Caller {
	return rpc.CallerFunc(func(ctx context.Context, req rpc.Request) ([]byte, error) {
		if err := n.admit(); err != nil {
			return nil, err
		}
		defer n.gate.leave()
		if req.Cluster == 0 {
			return n.bootstrapPeers.Call(ctx, req)
		}
		m := n.member.Load()
		if m == nil {
			return nil, n.errNoCluster()
		}
		return n.maskFailure(m.peers.Call(ctx, req))
	})
}

// withMember runs fn as a request, so the node's engines stay open until it returns.
func (n *Node) withMember(fn func(*member) error) error {
	if err := n.admit(); err != nil {
		return err
	}
	defer n.gate.leave()
	m := n.member.Load()
	if m == nil {
		return txn.Unavailable.Errorf("the node is waiting for kvctl init")
	}
	return fn(m)
}

func (n *Node) errNoCluster() error {
	return txn.NotSent.Errorf("the node at %s belongs to no cluster", n.address)
}

// admit lets a request in, unless the node has failed or is stopping. A request that
// is let in must call gate.leave.
func (n *Node) admit() error {
	if err := n.Err(); err != nil {
		return txn.NotSent.Errorf("the node has failed: %v", err)
	}
	if !n.gate.enter() {
		return txn.NotSent.Errorf("the node is stopping")
	}
	return nil
}

// maskFailure answers a request that ran into the node's failure as if the node had
// died, so that its sender turns to the other nodes.
func (n *Node) maskFailure(body []byte, err error) ([]byte, error) {
	if err != nil && txn.CodeOf(err) == txn.Internal && n.Err() != nil {
		return nil, txn.NoReply.Errorf("the node has failed: %v", n.Err())
	}
	return body, err
}

// gate counts the requests being served, so that the engines outlive them.
type gate struct {
	mu      sync.RWMutex
	closed  bool
	serving sync.WaitGroup
}

func (g *gate) enter() bool {
	g.mu.RLock()
	defer g.mu.RUnlock()
	if !g.closed {
		g.serving.Add(1)
	}
	return !g.closed
}

func (g *gate) leave() { g.serving.Done() }

func (g *gate) close() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.closed = true
}

func (g *gate) wait() { g.serving.Wait() }
