package client

import (
	"context"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// Resolve returns the commit timestamp of a transaction that has committed. It
// aborts any other for good, unless the transaction awaits its caller.
func (c *Client) Resolve(ctx context.Context, id txn.ID) (txn.Timestamp, error) {
	return c.resolve(ctx, id, nil)
}

func (c *Client) resolve(ctx context.Context, id txn.ID, hint []byte) (txn.Timestamp, error) {
	reply, err := call(ctx, c, wire.Resolve, &wire.ResolveRequest{ID: id, Hint: hint})
	return outcomeOf(ctx, id, reply, err)
}

// outcomeOf interprets the answer to a request for a transaction's outcome.
func outcomeOf(ctx context.Context, id txn.ID, reply *wire.Stamp, err error) (txn.Timestamp, error) {
	if err == nil {
		return reply.Timestamp, nil
	}
	switch txn.CodeOf(err) {
	case txn.Aborted, txn.ConditionFailed, txn.TooOld, txn.Invalid, txn.Denied:
		return 0, err
	default:
		// Unavailable must not be passed on, since it says that nothing was applied.
		return 0, withContext(ctx, txn.UnknownOutcome(id, err))
	}
}

// DecidePrepared commits or aborts a prepared transaction, and returns the outcome
// that stands, as Resolve does. A transaction that is not prepared is resolved.
func (c *Client) DecidePrepared(ctx context.Context, id txn.ID, commit bool) (txn.Timestamp, error) {
	reply, err := call(ctx, c, wire.DecidePrepared, &wire.DecidePreparedRequest{ID: id, Commit: commit})
	return outcomeOf(ctx, id, reply, err)
}

// Prepared lists the transactions that wait for their callers' decisions.
func (c *Client) Prepared(ctx context.Context) ([]wire.PreparedTxn, error) {
	reply, err := call(ctx, c, wire.Prepared, &rpc.Empty{})
	if err != nil {
		return nil, err
	}
	return reply.Transactions, nil
}
