package client

import (
	"context"
	"errors"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// state is what a handle knows of its transaction's fate.
//
//	open ─┬─ Commit or Prepare ─┬─ a definite answer ───► committed, or aborted
//	      │                     │                                ▲
//	      │                     └─► unknown, or awaits caller ───┘
//	      │
//	      ├─ a request fails, or the lease ends ─► failed ─► aborted
//	      │
//	      └─ Rollback ─► rolled back
//
// The commit is sent only from open, and so at most once. From unknown and from
// awaits caller, each further call asks the cluster again, and only a definite
// answer leads on. Committed, aborted and rolled back are final.
type state uint8

const (
	// stateOpen takes reads and writes.
	stateOpen state = iota
	// stateFailed is an owned transaction that can no longer commit. Every call
	// returns its failure, until Commit or Rollback ends it.
	stateFailed
	// stateUnknown follows a commit whose outcome could not be learned.
	stateUnknown
	// stateAwaitsCaller follows a prepare that has succeeded, or may have.
	stateAwaitsCaller
	stateCommitted
	// stateAborted has a definite failure, which a repeated Commit returns. On an
	// attached handle, that may also be a refusal to serve this handle's commit.
	stateAborted
	stateRolledBack
)

// ended reports whether Commit, Prepare or Rollback has been called.
func (s state) ended() bool { return s != stateOpen && s != stateFailed }

// Commit applies the transaction. If the answer is lost, it resolves the outcome
// by id for as long as ctx allows. Repeating it gives the same answer.
func (t *Txn) Commit(ctx context.Context) (txn.Timestamp, error) {
	reply, err := t.end(ctx, wire.CommitRequest{})
	return reply.Timestamp, err
}

// Trace is like Commit, but also returns the steps that the commit took, even if
// it failed. A repeated commit has no steps.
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
	_, err := t.end(ctx, wire.CommitRequest{External: true})
	switch {
	case txn.IsPrepared(err):
		return nil
	case err == nil:
		return txn.TxDone.Errorf("transaction %s has committed", t.id)
	default:
		return err
	}
}

// end is the state machine of Commit and, with req.External, of Prepare. A prepare
// that succeeds returns the error that txn.IsPrepared matches.
func (t *Txn) end(ctx context.Context, req wire.CommitRequest) (reply wire.CommitReply, err error) {
	t.lock()
	defer t.unlock()

	// undecided is the next state, unless the answer is definite.
	undecided := t.state
	switch t.state {
	case stateOpen:
		undecided = stateUnknown
		if req.External {
			undecided = stateAwaitsCaller
		}
		reply, err = t.commit(ctx, &req)
	case stateUnknown:
		reply.Timestamp, err = t.resolve(ctx)
	case stateAwaitsCaller:
		if req.External {
			reply.Timestamp, err = t.resolve(ctx)
		} else {
			reply.Timestamp, err = t.commitPrepared(ctx)
		}
	case stateCommitted:
		reply.Timestamp = t.committedAt
	case stateFailed, stateAborted:
		err = t.failure
	case stateRolledBack:
		return reply, t.usable()
	}

	t.committedAt, t.failure = reply.Timestamp, err
	switch {
	case err == nil:
		t.finish(stateCommitted)
	case errors.Is(err, txn.CommitUnknown):
		t.finish(undecided)
	default:
		t.finish(stateAborted)
	}
	return reply, err
}

// Rollback ends the transaction without applying it. On an owned transaction
// it ignores the end of ctx, does nothing after Commit, and fails only after Prepare.
func (t *Txn) Rollback(ctx context.Context) error {
	t.lock()
	defer t.unlock()
	if !t.owned() {
		_, err := call(ctx, t.client, wire.Rollback, &wire.RollbackRequest{ID: t.id})
		return err
	}
	switch t.state {
	case stateOpen:
		t.release(ctx)
		t.finish(stateRolledBack)
	case stateFailed:
		t.finish(stateAborted) // Its locks were released when it failed.
	case stateAwaitsCaller:
		return txn.TxDone.Errorf("transaction %s was prepared, so a rollback does not end it; abort it by its id", t.id)
	default:
	}
	return nil
}

// finish enters a state in which the transaction has ended, and stops renewing its lease.
func (t *Txn) finish(next state) {
	t.state = next
	t.writes = nil
	t.client.leases.edit(func() { delete(t.client.leases.txns, t.lease) })
}

// commit sends the commit of an open transaction, and finds out what came of it.
func (t *Txn) commit(ctx context.Context, req *wire.CommitRequest) (wire.CommitReply, error) {
	var none wire.CommitReply
	// The commit of an attached transaction carries no writes, so that a second
	// copy, which finds the transaction committed, can give the same answer.
	if !t.owned() && len(t.writes) > 0 {
		if err := t.exchange(ctx, writeRequest(ctx)); err != nil {
			return none, err
		}
	}

	reply, sent, err := t.sendCommit(ctx, req)
	switch {
	case err == nil && req.External:
		return none, txn.PreparedError(t.id)
	case err == nil:
		return *reply, nil
	case !sent:
		return none, t.failUnsent(ctx, err)
	case !inconclusive(err):
		return none, withContext(ctx, err) // The node's refusal is definite.
	case txn.CodeOf(err) == txn.CommitUnknown && ctx.Err() != nil:
		return none, withContext(ctx, err) // There is no time left to ask again.
	}

	// The commit may have been carried out, so only the cluster can call it aborted.
	at, err := t.resolve(ctx)
	if txn.IsPrepared(err) && !req.External {
		at, err = t.commitPrepared(ctx) // Another handle has prepared the transaction.
	}
	return wire.CommitReply{Timestamp: at}, err
}

// sendCommit sends the buffered writes and the commit. If sent is false, it is
// certain that no node has acted on the commit.
func (t *Txn) sendCommit(ctx context.Context, req *wire.CommitRequest) (reply *wire.CommitReply, sent bool, err error) {
	err = t.send(ctx, func(node rpc.Caller, step *wire.Step) (err error) {
		req.Step = *step
		reply, err = wire.Commit.Call(ctx, awaitingAnswer{node}, req)
		refused := err != nil && (txn.CodeOf(err) == txn.NotSent || txn.CodeOf(err) == txn.Denied)
		sent = !refused
		return err
	})
	return reply, sent, err
}

// failUnsent returns the error of a commit that no node has acted on.
func (t *Txn) failUnsent(ctx context.Context, err error) error {
	code := txn.CodeOf(err)
	if !t.owned() && (code == txn.NotSent || code == txn.Unavailable) {
		// An earlier commit, through another handle, may have got through.
		return withContext(ctx, txn.UnknownOutcome(t.id, err))
	}
	return t.fail(ctx, err)
}

// inconclusive reports whether a commit that was sent, and failed with err, may
// have been applied all the same.
func inconclusive(err error) bool {
	code := txn.CodeOf(err)
	return code == txn.NoReply || code == txn.CommitUnknown || code == txn.Internal
}

// resolve asks the cluster for the outcome of a commit that was sent, and returns
// it as the commit itself would have.
func (t *Txn) resolve(ctx context.Context) (txn.Timestamp, error) {
	at, err := t.client.resolve(ctx, t.id, t.hint)
	if err == nil {
		return at, nil
	}
	answer := txn.AsError(err)
	switch {
	case answer.Cause == txn.CauseCondition:
		return 0, txn.ConditionFailed.Recode(err).Because(answer.Cause, answer.Key)
	case answer.Code == txn.Aborted || answer.Code == txn.CommitUnknown:
		return 0, err
	case t.owned() || answer.Code == txn.Denied:
		// The caller would take any other code to mean that nothing was applied.
		return 0, txn.UnknownOutcome(t.id, err)
	default:
		return 0, err
	}
}

// commitPrepared commits a transaction that may be prepared. A denial leaves the
// outcome unknown, since the certificate may have expired after the prepare.
func (t *Txn) commitPrepared(ctx context.Context) (txn.Timestamp, error) {
	at, err := t.client.DecidePrepared(ctx, t.id, true)
	if errors.Is(err, txn.Denied) {
		err = txn.UnknownOutcome(t.id, err)
	}
	return at, err
}
