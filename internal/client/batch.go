package client

import (
	"context"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// maxBatchBytes keeps a batch that must not be cut within one message.
const maxBatchBytes = 10 << 20

// Batch is writes to commit together.
type Batch struct {
	// ID, unless zero, is a transaction from Begin that takes them as its last.
	// The batch is then safe to repeat: it gives the answer that stands.
	ID     txn.ID
	Writes []txn.Write
	Trace  bool
}

// CommitBatch applies all of a batch or none of it.
func (c *Client) CommitBatch(ctx context.Context, b Batch) (reply wire.CommitReply, err error) {
	size, err := txn.CheckWrites(0, b.Writes...)
	switch size += len(b.Writes) * txn.ItemOverhead; {
	case err != nil:
		return reply, err
	case b.ID.IsZero():
		return c.commitAlone(ctx, b)
	case b.ID.ReadOnly():
		return reply, txn.Invalid.Errorf("transaction %s is read-only", b.ID)
	case size > maxBatchBytes:
		return reply, txn.TooLarge.Errorf("the writes take %d bytes, at %d more for each; with a transaction id the limit is 10 MiB, so send some beforehand", size, txn.ItemOverhead)
	}
	return c.Attach(b.ID).commitWith(ctx, b)
}

func (c *Client) commitAlone(ctx context.Context, b Batch) (reply wire.CommitReply, err error) {
	reply.Timestamp, err = c.Update(ctx, func(t *Txn) error {
		for _, w := range b.Writes {
			if err := t.lend(w); err != nil {
				return err
			}
		}
		if b.Trace {
			_, reply.Spans, _ = t.Trace(ctx) // Update's own commit repeats the answer
		}
		return nil
	})
	return reply, err
}

// commitWith sends the writes and the commit as one step. The transaction's home
// takes them only in the turn that ends it, so no copy can add them twice.
func (t *Txn) commitWith(ctx context.Context, b Batch) (reply wire.CommitReply, err error) {
	sent := false
	err = t.sendStep(ctx, b.Writes, func(node rpc.Caller, step *wire.Step) error {
		answer, err := wire.Commit.Call(ctx, lingering{node}, &wire.CommitRequest{Step: *step, Trace: b.Trace})
		if sent = err == nil || txn.CodeOf(err) != txn.NotSent; err == nil {
			reply = *answer
		}
		return err
	})
	if err == nil {
		return reply, nil
	}
	switch code := txn.CodeOf(err); {
	case !sent: // an earlier copy may have got through
		err = txn.UnknownOutcome(t.id, err)
	case code == txn.TxDone || code == txn.NoReply || code == txn.CommitUnknown || code == txn.Internal:
		refusal := err
		if reply.Timestamp, err = t.settle(ctx); err == nil {
			return reply, nil
		} else if code == txn.TxDone && txn.IsPrepared(err) {
			err = refusal
		}
	}
	return reply, withContext(ctx, err)
}
