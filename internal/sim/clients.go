package sim

import (
	"context"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// Open returns a DB that knows the given nodes, or all. The caller closes it.
func (c *Cluster) Open(ctx context.Context, via ...txn.NodeID) (*kv.DB, error) {
	return kv.Open(ctx, c.Addresses(via...), client.With(func(s *client.Settings) { s.Dial = c.Dial }))
}

// Client is like Open, but returns the internal client that package kv is built
// on.
func (c *Cluster) Client(ctx context.Context, via ...txn.NodeID) (*client.Client, error) {
	return client.Open(ctx, c.Addresses(via...), client.Settings{Dial: c.Dial})
}

// Dial connects a client to a node.
func (c *Cluster) Dial(_ context.Context, address string) (client.Conn, error) {
	n, err := c.find(address)
	if err != nil {
		return nil, err
	}
	p := n.current()
	if p == nil {
		return nil, txn.NotSent.Errorf("%s is down", address)
	}
	k := &conn{process: p}
	k.ctx, k.hangUp = context.WithCancel(p.ctx)
	c.locked(func() { c.conns[k] = struct{}{} })
	return k, nil
}

// BreakConnections breaks every client's connections. They may dial again.
func (c *Cluster) BreakConnections() {
	c.locked(func() {
		for k := range c.conns {
			k.hangUp()
		}
	})
}

// conn delivers a request at most once, and breaks when a message is lost.
type conn struct {
	process *process
	ctx     context.Context
	hangUp  context.CancelFunc
}

func (k *conn) Call(ctx context.Context, req rpc.Request) ([]byte, error) {
	n := k.process.host
	if k.Broken() {
		return nil, txn.NotSent.Errorf("the connection to %s broke", n.Address())
	}
	body, err := n.cluster.send(ctx, k.ctx, Message{From: Clients, To: n.id, Request: req}, k.process)
	if err != nil && ctx.Err() == nil && txn.CodeOf(err) == txn.NoReply {
		k.hangUp()
	}
	return body, err
}

func (k *conn) Broken() bool { return k.ctx.Err() != nil }

func (k *conn) Close() error {
	k.hangUp()
	c := k.process.host.cluster
	c.locked(func() { delete(c.conns, k) })
	return nil
}
