package workload

import (
	"context"
	"errors"
	"math/rand/v2"

	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/history"
)

// conditional is the output of an operation whose condition may fail. Then the
// operation is a read, whose output is unmet.
type conditional struct {
	value
	unmet value
}

var errUndone = errors.New("undone by Nested")

// transact records a transaction. It is optimistic or takes locks, and ends
// through Update, Commit or Prepare. Each attempt of Update is an operation of
// its own with a fresh plan, and so is each inner part that is undone, so a
// checker notices if a write of one ever appears.
func transact[I, O value](ctx context.Context, c client, rng *rand.Rand, f string, plan func() I, run func(*kv.Tx, I) (O, error)) {
	transactAs(ctx, c, rng, rng.IntN(3) == 0, f, plan, run)
}

// transactAs is transact for a caller that chooses whether it is optimistic.
func transactAs[I, O value](ctx context.Context, c client, rng *rand.Rand, optimistic bool, f string, plan func() I, run func(*kv.Tx, I) (O, error)) {
	input := plan()
	call := c.log.Invoke(f, input)
	output := value(input)
	attempts := 0
	kept := func(tx *kv.Tx) (err error) {
		output, err = run(tx, input)
		return err
	}
	undone := func(tx *kv.Tx) error {
		decoy := plan()
		decoyCall := c.log.Invoke(f, decoy)
		defer decoyCall.Complete(history.Fail, nil, errUndone)
		_, err := run(tx, decoy)
		return err
	}
	attempt := func(tx *kv.Tx) error {
		attempts++
		if attempts > 1 {
			call.Complete(history.Fail, nil, errors.New("rerun by Update"))
			input = plan()
			call = c.log.Invoke(f, input)
		}
		return nest(tx, rng, kept, undone)
	}
	var options []kv.TxOption
	if optimistic {
		options = append(options, kv.Optimistic())
	}
	var err error
	switch n := rng.IntN(24); {
	case n == 0:
		var id kv.TxID
		id, err = once(ctx, c.db, options, attempt, func(tx *kv.Tx) error { return tx.Prepare(ctx) })
		if err == nil || errors.Is(err, kv.ErrCommitUnknown) {
			c.queueDecision(preparedOp{call: call, output: output, id: id, commit: err == nil && rng.IntN(4) > 0})
			return
		}
	case n < 8:
		_, err = once(ctx, c.db, options, attempt, func(tx *kv.Tx) error {
			_, err := tx.Commit(ctx)
			return err
		})
	default:
		_, err = c.db.Update(ctx, attempt, options...)
		c.countUpdate(err)
	}
	c.complete(call, output, err)
}

// nest runs kept, at times as an inner transaction, and at times before or
// after one that is undone.
func nest(tx *kv.Tx, rng *rand.Rand, kept, undone func(*kv.Tx) error) error {
	undo := func(tx *kv.Tx) (err error) {
		refused := tx.Nested(func(tx *kv.Tx) error {
			err = undone(tx)
			return errUndone
		})
		if !errors.Is(refused, errUndone) {
			return refused
		}
		return err
	}
	first, second := kept, undo
	switch rng.IntN(12) {
	case 0:
	case 1:
		first, second = undo, func(tx *kv.Tx) error { return tx.Nested(kept) }
	default:
		return kept(tx)
	}
	if err := first(tx); err != nil {
		return err
	}
	return second(tx)
}

// once runs one attempt at a transaction, and ends it with end.
func once(ctx context.Context, db *kv.DB, options []kv.TxOption, run, end func(*kv.Tx) error) (kv.TxID, error) {
	tx, err := db.Begin(ctx, options...)
	if err != nil {
		return "", err
	}
	defer func() { _ = tx.Rollback(ctx) }() // it fails only after Prepare
	if err := run(tx); err != nil {
		return "", err
	}
	return tx.ID(), end(tx)
}
