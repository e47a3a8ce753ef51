package gateway

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

const (
	// homeTimeout is how long a transaction's home may be out of reach before the
	// transaction is taken to have died with it.
	homeTimeout  = time.Second
	forwardPause = 50 * time.Millisecond
)

// operation is what a request does in its open transaction.
type operation[R any] func(context.Context, *transaction) (*R, error)

// dispatch finds the transaction that step belongs to, and has the request served
// there: by op if this node is the transaction's home, and otherwise by forwarding
// req, which contains step. If the transaction is no longer open, dispatch returns
// how it ended instead.
func dispatch[Q, R any](ctx context.Context, h handler, m rpc.Method[Q, R], req *Q, step *wire.Step, op operation[R]) (*R, *ending, error) {
	if t := h.lookup(step.ID); t != nil {
		return serveHere(ctx, t, step, op)
	}
	if step.Since != 0 {
		return openAndServe(ctx, h.Gateway, step, op)
	}
	if ended := h.recentEnding(step.ID); ended != nil {
		return nil, ended, nil
	}
	if h.mayForward(ctx, step.ID) {
		reply, err := forward(ctx, h.Peers.To(step.ID.Origin(), 0), m, req, step)
		if err == nil || !rpc.Undelivered(err) {
			return reply, nil, err
		}
	}
	// The transaction is out of reach. Resolving it ends it, if it has not ended.
	return nil, h.resolvedEnding(ctx, step.ID), nil
}

// dispatchOrRefuse dispatches a request that only an open transaction can serve.
func dispatchOrRefuse[Q, R any](ctx context.Context, h handler, m rpc.Method[Q, R], req *Q, step *wire.Step, op operation[R]) (*R, error) {
	reply, ended, err := dispatch(ctx, h, m, req, step, op)
	if ended != nil {
		return nil, ended.refusal(step.ID)
	}
	return reply, err
}

// serveHere runs op in a transaction whose home is this node. The transaction may
// end while the request waits for its turn.
func serveHere[R any](ctx context.Context, t *transaction, step *wire.Step, op operation[R]) (reply *R, ended *ending, err error) {
	ended, err = t.run(ctx, step, func(ctx context.Context) (err error) {
		reply, err = op(ctx, t)
		return err
	})
	if ended != nil && !ended.certain() {
		ended = t.gateway.resolvedEnding(ctx, step.ID)
	}
	return reply, ended, err
}

// openAndServe serves the first step of an owned transaction, which makes this
// node its home.
func openAndServe[R any](ctx context.Context, g *Gateway, step *wire.Step, op operation[R]) (*R, *ending, error) {
	entered, err := g.starts.enter()
	if err != nil {
		return nil, nil, err
	}
	defer g.starts.leave(entered)
	t, err := g.admit(step.ID, step.Since, owned, wire.Lease)
	if err != nil {
		return nil, nil, err
	}
	return serveHere(ctx, t, step, op)
}

// mayForward reports whether a request should go on to the home that id names.
func (h handler) mayForward(ctx context.Context, id txn.ID) bool {
	if h.from != fromClient || id.Origin() == h.Peers.Self() {
		return false
	}
	// checkID comes first, because it waits to hear of a node that has just joined.
	if err := h.checkID(ctx, id); err != nil {
		return false
	}
	return h.topology().Node(id.Origin()) != nil
}

// forward sends req, which contains step, to the transaction's home. It tries
// again, for up to homeTimeout, while the request is certainly not delivered.
func forward[Q, R any](ctx context.Context, home rpc.Caller, m rpc.Method[Q, R], req *Q, step *wire.Step) (*R, error) {
	step.Nonce = rand.Uint64() | 1 // never zero
	start := time.Now()
	for {
		reply, err := m.Call(ctx, home, req)
		notSent := err != nil && txn.CodeOf(err) == txn.NotSent
		if !notSent || time.Since(start) > homeTimeout {
			return reply, err
		}
		if !tasks.Sleep(ctx, forwardPause) {
			return reply, err
		}
	}
}
