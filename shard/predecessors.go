package shard

import (
	"context"

	"github.com/kvd-db/kvd/internal/ledger"
	"github.com/kvd-db/kvd/txn"
)

// The outcomes of commits stay behind when keys pass to another shard. A copy of
// a client's commit is routed afresh, so it can reach a shard whose own log does
// not stop it. That shard asks its predecessors before it takes the writes.

// predates reports whether the transaction is old enough to have been committed
// on these keys by another shard. Only one that began before a split or a merge is.
func (l *leader) predates(id txn.ID) bool { return id.Birth() <= l.shape.Inherited }

// earlierOutcome returns Commit or Forgotten if a predecessor has, or may have,
// committed the transaction, and otherwise Undecided.
func (l *leader) earlierOutcome(ctx context.Context, id txn.ID) (txn.Outcome, error) {
	if !l.predates(id) || !l.shape.serves() {
		return txn.Outcome{}, nil
	}
	return l.config.EarlierOutcome(ctx, id, l.shape.Keys)
}

// refuseReplay fails unless the transaction is known not to have committed at a predecessor.
func (l *leader) refuseReplay(ctx context.Context, id txn.ID) error {
	earlier, err := l.earlierOutcome(ctx, id)
	if err != nil || earlier.Verdict == txn.Undecided {
		return err
	}
	at, err := earlier.Result(id)
	if err != nil {
		return txn.UnknownOutcome(id, err)
	}
	return txn.TxDone.Errorf("transaction %s committed at %d", id, at)
}

// lookUp need not confirm that it leads. A Lead has applied every entry up to its
// generation, and so every commit on the keys that it had given away by then.
func (l *leader) lookUp(_ context.Context, q *Inquiry) (*FenceReply, error) {
	outcome, err := ledger.LookUp(l.machine.db, l.lead.Group(), q.ID)
	return &FenceReply{Outcome: outcome, Generation: l.shape.Generation, Inherited: l.shape.Inherited}, err
}
