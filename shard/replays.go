package shard

import (
	"context"

	"github.com/kvd-db/kvd/internal/storage/outcomes"
	"github.com/kvd-db/kvd/txn"
)

// A copy of a client's commit is routed afresh, so it can be decided by a group
// whose log has no record of the first delivery. That happens in two ways:
//
//  1. The keys have passed to another shard, and the outcomes have stayed behind.
//     The new shard asks its predecessors before it takes the writes.
//  2. The ranges that the transaction deletes have filled up, so it is now large and
//     goes to a coordinator. A shard therefore reads its own record when it seals a
//     bulky transaction.

// predates reports whether the transaction is old enough to have been committed
// on these keys by another shard. That takes a transaction that began before a split
// or a merge.
func (l *leader) predates(id txn.ID) bool { return id.Birth() <= l.shape.Inherited }

// earlierOutcome returns Commit or Forgotten if a predecessor has, or may have,
// committed the transaction, and otherwise Undecided.
func (l *leader) earlierOutcome(ctx context.Context, id txn.ID) (txn.Outcome, error) {
	if !l.predates(id) || !l.shape.serves() {
		return txn.Outcome{}, nil
	}
	return l.config.EarlierOutcome(ctx, id, l.shape.Keys)
}

// checkPredecessors fails unless the transaction is known not to have committed at a predecessor.
func (l *leader) checkPredecessors(ctx context.Context, id txn.ID) error {
	earlier, err := l.earlierOutcome(ctx, id)
	if err != nil {
		return err
	}
	return replayError(id, earlier)
}

// checkOwnRecord fails if the transaction has, or may have, ended on this shard.
// The caller has sealed it, so no one-phase commit of it is still to be applied.
func (l *leader) checkOwnRecord(id txn.ID) error {
	earlier, err := outcomes.LookUp(l.machine.db, l.lead.Group(), id)
	if err != nil {
		return err
	}
	return replayError(id, earlier)
}

// replayError is the answer to a seal of a transaction with this earlier outcome.
// It is nil if there is none.
func replayError(id txn.ID, earlier txn.Outcome) error {
	if earlier.Verdict == txn.Undecided {
		return nil
	}
	at, err := earlier.Result(id)
	switch earlier.Verdict {
	case txn.Commit:
		return txn.TxDone.Errorf("transaction %s committed at %d", id, at)
	case txn.Forgotten:
		return txn.UnknownOutcome(id, err)
	default:
		return err
	}
}
