package gateway

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// keptEndings is how many recent endings a gateway remembers.
const keptEndings = 4096

// kind says who keeps a transaction alive.
type kind uint8

const (
	// An owned transaction lives for as long as its Go client sends KeepAlive.
	owned kind = iota
	// An attached transaction was opened with wire.Begin, as kvctl, gRPC and HTTP do. It
	// lives until it is idle for too long.
	attached
)

// recentEnding returns how a transaction ended here, or nil if it is not remembered.
func (g *Gateway) recentEnding(id txn.ID) *ending {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.recent.Get(id)
}

// lookup returns a transaction that is open here, or nil.
func (g *Gateway) lookup(id txn.ID) *transaction {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.open[id]
}

// admit opens a transaction here. A refusal as NotSent lets the client try another node.
func (g *Gateway) admit(id txn.ID, since txn.Timestamp, k kind, idle time.Duration) (*transaction, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case g.topology().CoordinatorOf(id) == nil:
		return nil, txn.NotSent.Errorf("node %d knows of no coordinator %d", g.Peers.Self(), id.Coordinator()+1)
	case g.draining:
		return nil, txn.NotSent.Errorf("node %d is stopping", g.Peers.Self())
	case len(g.open) >= g.MaxOpen:
		return nil, txn.NotSent.Errorf("node %d is at its limit of %d open transactions", g.Peers.Self(), g.MaxOpen)
	case g.open[id] != nil:
		return nil, txn.Invalid.Errorf("transaction %s is already open", id)
	}
	t := &transaction{gateway: g, age: txn.Age{Since: since, ID: id}, kind: k, idleTimeout: idle, turn: tasks.NewMutex()}
	if id.ReadOnly() || id.Optimistic() && k == attached {
		t.readAt.Store(int64(id.Birth()))
	}
	g.open[id] = t
	return t, nil
}

// reserve accounts for bytes that t is about to buffer.
func (g *Gateway) reserve(t *transaction, bytes int) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if t.reserved+bytes > g.MaxBufferedBytes {
		return txn.TooLarge.Errorf("the transaction alone passes node %d's limit of %d bytes of uncommitted writes", g.Peers.Self(), g.MaxBufferedBytes)
	}
	if g.buffered+bytes > g.MaxBufferedBytes {
		return txn.Unavailable.Errorf("node %d is at its limit of %d bytes of uncommitted writes", g.Peers.Self(), g.MaxBufferedBytes)
	}
	g.buffered += bytes
	t.reserved += bytes
	return nil
}

func (g *Gateway) remove(t *transaction, e *ending, remember bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.open, t.age.ID)
	g.buffered -= t.reserved
	if remember && e.certain() {
		g.recent.Add(t.age.ID, e)
	}
}

func (g *Gateway) begin(ctx context.Context, _ rpc.Header, req *wire.BeginRequest) (*wire.BeginReply, error) {
	idle := req.IdleTimeout
	switch {
	case idle < 0:
		return nil, txn.Invalid.Errorf("the idle timeout is %v; it must be positive", idle)
	case req.At != 0 && !req.ReadOnly:
		return nil, txn.Invalid.Errorf("only a read-only transaction can read at a past time")
	case req.ReadOnly && req.Optimistic:
		return nil, txn.Invalid.Errorf("a read-only transaction takes no locks already; it cannot be optimistic too")
	case idle == 0:
		idle = wire.DefaultIdleTimeout
	}
	// A fresh timestamp makes ages follow the order of the begins, and tells
	// the caller now if the cluster cannot serve.
	at, err := g.readTime(ctx, req.At)
	if err != nil {
		return nil, err
	}
	id := txn.NewID(at, g.Peers.Self(), txn.Traits{
		Owner:       certs.FromContext(ctx).Owner(),
		ReadOnly:    req.ReadOnly,
		Optimistic:  req.Optimistic,
		Coordinator: rand.N(len(g.topology().Coordinators)),
	})
	_, err = g.admit(id, at, attached, idle)
	return &wire.BeginReply{ID: id}, err
}
