package gateway

import (
	"context"

	"github.com/kvd-db/kvd/coordinator"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// conclude passes on the caller's decision about a prepared transaction, and
// returns how that ended. One that is not prepared is resolved.
func (g *Gateway) conclude(ctx context.Context, id txn.ID, commit bool) *ending {
	at, err := g.tryDecidePrepared(ctx, id, commit)
	if err != nil && unanswered(err) {
		err = txn.UnknownOutcome(id, err)
	}
	return &ending{at: at, err: err}
}

func (g *Gateway) tryDecidePrepared(ctx context.Context, id txn.ID, commit bool) (txn.Timestamp, error) {
	if err := g.checkID(ctx, id); err != nil {
		return 0, err
	}
	outcome, err := coordinator.DecidePrepared.Call(ctx, g.Router.To(g.topology().CoordinatorOf(id).ID), &coordinator.DecidePreparedRequest{ID: id, Commit: commit})
	if err != nil {
		return 0, err
	}
	if !final(*outcome) {
		return g.resolve(ctx, id, nil)
	}
	return outcome.Result(id)
}

// serveDecidePrepared, like serveResolve, answers Unavailable so that the client asks
// again. It is the client that calls the outcome unknown when it gives up.
func (g *Gateway) serveDecidePrepared(ctx context.Context, _ rpc.Header, req *wire.DecidePreparedRequest) (*wire.Stamp, error) {
	at, err := g.tryDecidePrepared(ctx, req.ID, req.Commit)
	return &wire.Stamp{Timestamp: at}, unavailable(err)
}

func (g *Gateway) listPrepared(ctx context.Context, _ rpc.Header, _ *rpc.Empty) (*wire.PreparedReply, error) {
	reply := &wire.PreparedReply{}
	for _, group := range g.topology().Coordinators {
		held, err := coordinator.ListExternal.Call(ctx, g.Router.To(group.ID), &rpc.Empty{})
		if err != nil {
			return nil, unavailable(err)
		}
		for _, t := range held.Transactions {
			reply.Transactions = append(reply.Transactions, wire.PreparedTxn(t))
		}
	}
	return reply, nil
}
