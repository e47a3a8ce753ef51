package client

import (
	"context"
	"errors"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// Commit applies the transaction. If the answer is lost, it settles the
// outcome by id for as long as ctx allows. Repeating it gives the same answer.
func (t *Txn) Commit(ctx context.Context) (txn.Timestamp, error) {
	reply, err := t.end(ctx, wire.CommitRequest{})
	return reply.Timestamp, err
}

// Trace is Commit, with the steps that it took. Those of a commit that failed
// come with the error, and a repeated commit has none.
func (t *Txn) Trace(ctx context.Context) (txn.Timestamp, []txn.Span, error) {
	reply, err := t.end(ctx, wire.CommitRequest{Trace: true})
	if err != nil {
		return 0, txn.AsError(err).Spans, err
	}
	return reply.Timestamp, reply.Spans, nil
}

// Prepare makes the transaction durable, and leaves the decision to a later
// Commit or DecidePrepared. Repeating it gives the same answer.
func (t *Txn) Prepare(ctx context.Context) error {
	switch _, err := t.end(ctx, wire.CommitRequest{Hold: true}); {
	case txn.IsPrepared(err):
		return nil
	case err == nil:
		return txn.TxDone.Errorf("transaction %s has committed", t.id)
	default:
		return err
	}
}

// end leaves a prepared transaction with the failure that txn.IsPrepared matches.
func (t *Txn) end(ctx context.Context, req wire.CommitRequest) (reply wire.CommitReply, err error) {
	t.lock()
	defer t.unlock()
	switch {
	case t.failure == nil && !t.finished:
		t.prepared = req.Hold
		reply, t.failure = t.commit(ctx, &req)
		t.stamp = reply.Timestamp
	case t.failure == nil && t.stamp == 0:
		return reply, t.usable()
	case !errors.Is(t.failure, txn.CommitUnknown):
	case t.prepared && !req.Hold:
		t.stamp, t.failure = t.conclude(ctx)
	default:
		t.stamp, t.failure = t.settle(ctx)
	}
	t.finish()
	reply.Timestamp = t.stamp
	return reply, t.failure
}

func (t *Txn) commit(ctx context.Context, req *wire.CommitRequest) (result wire.CommitReply, err error) {
	// An attached commit carries no writes, so that a copy which finds the
	// transaction committed can give the same answer.
	if !t.owned() && len(t.writes) > 0 {
		if err := t.exchange(ctx, writeRequest(ctx)); err != nil {
			return result, err
		}
	}
	var reply *wire.CommitReply
	sent := false
	err = t.send(ctx, func(node rpc.Caller, step *wire.Step) (err error) {
		req.Step = *step
		reply, err = wire.Commit.Call(ctx, lingering{node}, req)
		sent = err == nil || txn.CodeOf(err) != txn.NotSent && txn.CodeOf(err) != txn.Denied
		return err
	})
	if err == nil && req.Hold {
		return result, txn.PreparedError(t.id)
	} else if err == nil {
		return *reply, nil
	}
	switch code := txn.CodeOf(err); {
	case !sent && !t.owned() && (code == txn.NotSent || code == txn.Unavailable):
		// An earlier commit, through another handle, may have got through.
		return result, withContext(ctx, txn.UnknownOutcome(t.id, err))
	case !sent:
		return result, t.fail(ctx, err)
	case code == txn.CommitUnknown && ctx.Err() != nil:
	case code == txn.NoReply || code == txn.CommitUnknown || code == txn.Internal:
		if result.Timestamp, err = t.settle(ctx); txn.IsPrepared(err) && !req.Hold {
			result.Timestamp, err = t.conclude(ctx)
		}
		return result, err
	}
	return result, withContext(ctx, err)
}

func (t *Txn) settle(ctx context.Context) (txn.Timestamp, error) {
	stamp, err := t.client.resolve(ctx, t.id, t.hint)
	if err == nil {
		return stamp, nil
	}
	if e := txn.AsError(err); e.Cause == txn.CauseCondition {
		err = txn.ConditionFailed.Errorf("%s", e.Detail).Because(e.Cause, e.Key)
	} else if (t.owned() || e.Code == txn.Denied) && e.Code != txn.Aborted && e.Code != txn.CommitUnknown {
		err = txn.UnknownOutcome(t.id, err)
	}
	return 0, err
}

// conclude commits what this handle may have prepared. A denial says nothing
// about that, since the certificate may have lapsed in between.
func (t *Txn) conclude(ctx context.Context) (txn.Timestamp, error) {
	stamp, err := t.client.DecidePrepared(ctx, t.id, true)
	if errors.Is(err, txn.Denied) {
		err = txn.UnknownOutcome(t.id, err)
	}
	return stamp, err
}

// DecidePrepared commits or aborts a prepared transaction, and returns the outcome
// that stands, as Resolve does. One that is not prepared is resolved.
func (c *Client) DecidePrepared(ctx context.Context, id txn.ID, commit bool) (txn.Timestamp, error) {
	reply, err := call(ctx, c, wire.DecidePrepared, &wire.DecidePreparedRequest{ID: id, Commit: commit})
	return settled(ctx, id, reply, err)
}

// Prepared lists the transactions that wait for their callers' decisions.
func (c *Client) Prepared(ctx context.Context) ([]wire.PreparedTxn, error) {
	reply, err := call(ctx, c, wire.Prepared, &rpc.Empty{})
	if err != nil {
		return nil, err
	}
	return reply.Transactions, nil
}
