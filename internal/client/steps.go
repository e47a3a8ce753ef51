package client

import (
	"context"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// stepSender sends a request that carries step to a node.
type stepSender func(node rpc.Caller, step *wire.Step) error

// writeRequest returns the sender of a request that carries nothing but its step.
func writeRequest(ctx context.Context) stepSender {
	return func(node rpc.Caller, step *wire.Step) error {
		_, err := wire.Write.Call(ctx, awaitingAnswer{node}, step)
		return err
	}
}

// exchange makes one request other than the commit. Any failure ends an owned
// transaction, because the node may or may not have buffered the request's writes.
func (t *Txn) exchange(ctx context.Context, request stepSender) error {
	buffered := len(t.writes)
	err := t.send(ctx, request)
	if err == nil {
		return nil
	}
	partlySent := len(t.writes) < buffered
	t.writes = nil
	if !t.owned() && (txn.CodeOf(err) == txn.NoReply || partlySent) {
		// The request could still arrive after later ones, or only its first
		// chunks were taken. Ending the transaction makes either harmless.
		err = t.abandon(ctx, err)
	}
	return t.fail(ctx, err)
}

// abandon aborts an attached transaction, even if ctx has ended. It returns
// cause, unless the transaction turns out to have ended otherwise.
func (t *Txn) abandon(ctx context.Context, cause error) error {
	limited, cancel := context.WithTimeout(context.WithoutCancel(ctx), 3*rollbackTime)
	defer cancel()
	_, err := t.client.Resolve(limited, t.id)
	switch {
	case err == nil && !t.id.ReadOnly():
		return txn.TxDone.Errorf("transaction %s has committed", t.id)
	case err == nil || txn.CodeOf(err) == txn.Aborted:
		return cause
	case txn.CodeOf(err) == txn.Denied && txn.CodeOf(cause) != txn.Denied:
		return txn.UnknownOutcome(t.id, err)
	default:
		return err
	}
}

// fail turns the error of a request into the error for the caller, and moves an
// owned transaction to stateFailed. It must not be called once a commit was sent.
func (t *Txn) fail(ctx context.Context, err error) error {
	code := txn.CodeOf(err)
	unanswered := code == txn.NoReply || code == txn.NotSent && t.home.Load() != nil
	switch {
	case unanswered && ctx.Err() != nil:
		err = txn.Aborted.Errorf("a request was cancelled, or ran out of time, before it was answered").Because(txn.CauseCancelled, nil)
	case unanswered:
		err = txn.Aborted.Errorf("a request was not answered: %s", txn.Detail(err))
	case code == txn.CommitUnknown && t.owned():
		// The node has lost the transaction and cannot tell how it ended. Its
		// owner can: no commit was sent, and now none will be.
		err = txn.Aborted.Errorf("it is no longer open at its node")
	case rpc.Undelivered(err):
		err = txn.Unavailable.Recode(err)
	}
	err = withContext(ctx, err)
	if t.owned() {
		t.state, t.failure = stateFailed, err
		t.client.leases.edit(func() { t.client.revoke(ctx, t.lease) })
	}
	return err
}

// send sends the buffered writes in chunks, and the last chunk with request. A
// chunk that fails stays buffered.
func (t *Txn) send(ctx context.Context, request stepSender) error {
	if t.memory != nil && t.hasRead {
		t.memory.note(t.writes)
	}
	for {
		chunk, rest := txn.Chunk(t.writes, txn.Write.Size)
		sender := request
		if len(rest) > 0 {
			sender = writeRequest(ctx)
		}
		if err := t.sendStep(ctx, chunk, sender); err != nil {
			return err
		}
		t.writes = rest
		if len(rest) == 0 {
			return nil
		}
	}
}

// sendStep sends one request, with these writes, to the transaction's home.
func (t *Txn) sendStep(ctx context.Context, writes []txn.Write, request stepSender) error {
	step := &wire.Step{ID: t.id, Writes: writes}
	if t.client.closed() {
		return errClosed
	}
	if ctx.Err() != nil {
		return txn.NotSent.Errorf("the request was not sent")
	}
	if home := t.home.Load(); home != nil {
		return request(home, step)
	}
	step.Since = t.since
	return t.sendToAnyNode(ctx, step, request)
}

// sendToAnyNode sends a step of a transaction whose home is not known. The node
// that takes an owned transaction's first step becomes its home. A node that
// refuses a step as NotSent has done nothing with it, so another node is tried.
func (t *Txn) sendToAnyNode(ctx context.Context, step *wire.Step, request stepSender) error {
	var answer error
	err := t.client.retry(ctx, false, func() error {
		s, err := t.client.sessionAt(ctx, t.place.node())
		t.place = place{}
		if err != nil {
			return err
		}
		if t.owned() {
			t.home.Store(s)
		}
		answer = request(s, step)
		if answer == nil || txn.CodeOf(answer) != txn.NotSent {
			return nil
		}
		t.home.Store(nil)
		if ctx.Err() != nil {
			return nil // The caller gave up, which says nothing about the cluster.
		}
		return answer
	})
	switch {
	case err == nil:
		return answer
	case txn.CodeOf(err) == txn.Internal:
		return txn.NotSent.Errorf("the request was not sent")
	default:
		return err
	}
}
