package gateway

import (
	"context"

	"github.com/kvd-db/kvd/coordinator"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// decidedEnding commits or aborts a prepared transaction, and returns how it ended.
func (g *Gateway) decidedEnding(ctx context.Context, id txn.ID, commit bool) *ending {
	at, err := g.decidePrepared(ctx, id, commit)
	return endingOf(id, at, err)
}

// decidePrepared passes the caller's decision on to the coordinator, and returns the
// outcome that stands. A transaction that is not prepared is resolved.
func (g *Gateway) decidePrepared(ctx context.Context, id txn.ID, commit bool) (txn.Timestamp, error) {
	if err := g.checkID(ctx, id); err != nil {
		return 0, err
	}
	leader := g.Router.To(g.topology().CoordinatorOf(id).ID)
	outcome, err := coordinator.DecidePrepared.Call(ctx, leader, &coordinator.DecidePreparedRequest{ID: id, Commit: commit})
	if err != nil {
		return 0, err
	}
	if !final(*outcome) {
		return g.resolve(ctx, id, nil)
	}
	return outcome.Result(id)
}

// serveDecidePrepared answers Unavailable if a group cannot be reached, as serveResolve
// does, so that the client asks again. The client calls the outcome unknown when it
// gives up.
func (g *Gateway) serveDecidePrepared(ctx context.Context, _ rpc.Header, req *wire.DecidePreparedRequest) (*wire.Stamp, error) {
	at, err := g.decidePrepared(ctx, req.ID, req.Commit)
	return &wire.Stamp{Timestamp: at}, unavailable(err)
}

func (g *Gateway) listPrepared(ctx context.Context, _ rpc.Header, _ *rpc.Empty) (*wire.PreparedReply, error) {
	reply := &wire.PreparedReply{}
	for _, group := range g.topology().Coordinators {
		external, err := coordinator.ListExternal.Call(ctx, g.Router.To(group.ID), &rpc.Empty{})
		if err != nil {
			return nil, unavailable(err)
		}
		for _, t := range external.Transactions {
			reply.Transactions = append(reply.Transactions, wire.PreparedTxn(t))
		}
	}
	return reply, nil
}
