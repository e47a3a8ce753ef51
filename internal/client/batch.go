package client

import (
	"context"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// maxBatchBytes keeps a batch that must not be cut within one message.
const maxBatchBytes = 10 << 20

// Batch is a list of writes to commit together.
type Batch struct {
	// ID, unless zero, names a transaction from Begin, of which these are the last
	// writes. The batch is then safe to repeat: a repeat gets the outcome that stands.
	ID     txn.ID
	Writes []txn.Write
	Trace  bool
}

// CommitBatch applies all of a batch or none of it.
func (c *Client) CommitBatch(ctx context.Context, b Batch) (reply wire.CommitReply, err error) {
	size, err := txn.CheckWrites(0, b.Writes...)
	size += len(b.Writes) * txn.ItemOverhead
	switch {
	case err != nil:
		return reply, err
	case b.ID.IsZero():
		return c.autocommit(ctx, b)
	case b.ID.ReadOnly():
		return reply, txn.Invalid.Errorf("transaction %s is read-only", b.ID)
	case size > maxBatchBytes:
		return reply, txn.TooLarge.Errorf("the writes take %d bytes, at %d more for each; with a transaction id the limit is 10 MiB, so send some beforehand", size, txn.ItemOverhead)
	}
	return c.Attach(b.ID).commitWith(ctx, b)
}

// autocommit commits a batch as a transaction by itself.
func (c *Client) autocommit(ctx context.Context, b Batch) (reply wire.CommitReply, err error) {
	reply.Timestamp, err = c.Update(ctx, func(t *Txn) error {
		if err := t.writeAll(b.Writes); err != nil {
			return err
		}
		if b.Trace {
			_, reply.Spans, _ = t.Trace(ctx) // Update's own commit repeats the answer.
		}
		return nil
	})
	return reply, err
}

// commitWith sends the writes and the commit as one step. The transaction's home
// buffers the writes and ends the transaction in one request, so a second copy
// cannot add them again.
func (t *Txn) commitWith(ctx context.Context, b Batch) (reply wire.CommitReply, err error) {
	sent := false
	err = t.sendStep(ctx, b.Writes, func(node rpc.Caller, step *wire.Step) error {
		answer, err := wire.Commit.Call(ctx, awaitingAnswer{node}, &wire.CommitRequest{Step: *step, Trace: b.Trace})
		sent = err == nil || txn.CodeOf(err) != txn.NotSent
		if err == nil {
			reply = *answer
		}
		return err
	})
	if err == nil {
		return reply, nil
	}
	alreadyEnded := txn.CodeOf(err) == txn.TxDone
	switch {
	case !sent:
		// An earlier copy of the batch may have got through.
		return reply, withContext(ctx, txn.UnknownOutcome(t.id, err))
	case !alreadyEnded && !inconclusive(err):
		return reply, withContext(ctx, err)
	}

	at, resolveErr := t.resolve(ctx)
	switch {
	case resolveErr == nil:
		return wire.CommitReply{Timestamp: at}, nil
	case alreadyEnded && txn.IsPrepared(resolveErr):
		// The transaction was prepared without these writes, so their refusal stands.
		return reply, withContext(ctx, err)
	default:
		return reply, withContext(ctx, resolveErr)
	}
}
