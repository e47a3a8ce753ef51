package gateway

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

const keptEndings = 4096

// kind says who keeps a transaction alive.
type kind uint8

const (
	owned    kind = iota // its Go client, with KeepAlive
	explicit             // its use: it was opened with Begin, and may idle
)

// ending is how a transaction ended: the answer to its commit.
type ending struct {
	at         txn.Timestamp
	err        error
	rolledBack bool
}

func (e *ending) certain() bool {
	return !errors.Is(e.err, txn.CommitUnknown) && !errors.Is(e.err, txn.TooOld) && !errors.Is(e.err, txn.Invalid)
}

// refusal is the answer to a read or a write that comes after the end.
func (e *ending) refusal(id txn.ID) error {
	switch {
	case e.rolledBack:
		return txn.TxDone.Errorf("transaction %s was rolled back; begin a new one", id)
	case id.ReadOnly():
		return txn.TxDone.Errorf("read-only transaction %s has ended; begin a new one", id)
	case txn.IsPrepared(e.err):
		return txn.TxDone.Errorf("transaction %s is prepared; only commit or abort can follow", id)
	case e.err == nil:
		return txn.TxDone.Errorf("transaction %s committed at %d; begin a new one", id, e.at)
	case errors.Is(e.err, txn.TooOld):
		return txn.TxDone.Errorf("transaction %s ended long ago; begin a new one", id)
	case errors.Is(e.err, txn.Unavailable):
		return txn.Aborted.Recode(e.err)
	}
	return e.err
}

func (g *Gateway) recall(id txn.ID) *ending {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.recent.Get(id)
}

func (g *Gateway) lookup(id txn.ID) *transaction {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.open[id]
}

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
	t := &transaction{gateway: g, age: txn.Age{Since: since, ID: id}, kind: k, idleTimeout: idle, turn: make(chan struct{}, 1)}
	if id.ReadOnly() || id.Optimistic() && k == explicit {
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
	g.buffered, t.reserved = g.buffered+bytes, t.reserved+bytes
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
	id := txn.NewID(at, g.Peers.Self(), txn.Traits{Owner: certs.FromContext(ctx).Owner(), ReadOnly: req.ReadOnly, Optimistic: req.Optimistic, Coordinator: rand.N(len(g.topology().Coordinators))})
	_, err = g.admit(id, at, explicit, idle)
	return &wire.BeginReply{ID: id}, err
}

func (g *Gateway) keepAlive(_ context.Context, _ rpc.Header, req *wire.KeepAliveRequest) (*wire.Stamp, error) {
	for _, id := range req.IDs {
		g.txnHolds.add(id.Birth())
		if t := g.lookup(id); t != nil {
			t.silentTicks.Store(0)
		}
	}
	g.snapshotHolds.add(req.OldestSnapshot)
	g.backupHolds.add(req.OldestBackup)
	now := g.Monitor.Now()
	if now == 0 {
		return nil, txn.Unavailable.Errorf("node %d has not yet heard from a majority", g.Peers.Self())
	}
	return &wire.Stamp{Timestamp: now}, nil
}

// tick ends the transactions that nobody uses, and vouches for the others at
// the shards where they have locks.
func (g *Gateway) tick() {
	g.reads.tick()
	g.starts.tick()
	touches := make(map[txn.GroupID][]txn.ID)
	var idle []*transaction
	g.mu.Lock()
	for id, t := range g.open {
		t.idleTicks.Add(1)
		if time.Duration(t.silentTicks.Add(1)-1)*shard.TouchPeriod >= t.idleTimeout && !t.busy() {
			idle = append(idle, t)
		}
		for _, i := range t.visited() {
			if !g.touching[i] {
				touches[i] = append(touches[i], id)
			}
		}
	}
	for i := range touches {
		g.touching[i] = true
	}
	g.mu.Unlock()
	for _, t := range idle {
		t.expire()
	}
	for i, ids := range touches {
		g.Tasks.Go(func() {
			ctx, cancel := context.WithTimeout(g.Tasks.Context(), 2*shard.TouchPeriod)
			defer cancel()
			_, _ = shard.Touch.Call(ctx, g.Router.To(i), &shard.TouchRequest{IDs: ids}) // repeated at the next tick
			g.mu.Lock()
			defer g.mu.Unlock()
			delete(g.touching, i)
		})
	}
}
