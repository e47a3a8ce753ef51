package kv

import (
	"context"
	"iter"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/txn"
)

// Tx is a transaction. Its reads see its own writes. Unless it is Optimistic, they take
// locks, which it holds until it ends. Its writes are buffered, and nobody else sees them
// before the commit. Calls from several goroutines run one at a time.
//
// When two transactions want conflicting locks, the younger waits for the older, or the
// older aborts the younger. So there are no deadlocks, but any read or commit may fail
// with ErrAborted.
//
// A read that fails ends the transaction, unless the error is ErrNotFound or is about a
// bad argument. With KeepOpenOnCancel, neither does a read whose context has ended.
type Tx struct {
	txn     *client.Txn
	managed bool // Update or Nested ends it
}

// ID returns the transaction's id, for DB.Resolve, DB.CommitPrepared and DB.AbortPrepared.
// Each attempt that DB.Update makes has a new id.
func (tx *Tx) ID() TxID { return TxID(tx.txn.ID().String()) }

// Get returns the value of key, or ErrNotFound. The key is locked either way.
func (tx *Tx) Get(ctx context.Context, key []byte, options ...ReadOption) ([]byte, error) {
	return single(tx.txn.Get(ctx, [][]byte{key}, read(options).forUpdate))
}

// GetMany reads the keys in parallel, and returns their values in the same order. The
// value of a missing key is nil, and an empty value is an empty slice that is not nil.
func (tx *Tx) GetMany(ctx context.Context, keys [][]byte, options ...ReadOption) ([][]byte, error) {
	return many(tx.txn.Get(ctx, keys, read(options).forUpdate))
}

// Scan yields the rows of r in key order, and ends after yielding an error. It fetches
// and locks a page of rows at a time. It locks the gaps between them too, so no other
// transaction can insert into what was scanned. A write made during the loop may or may
// not be seen by the rest of that loop.
func (tx *Tx) Scan(ctx context.Context, r Range, options ...ReadOption) iter.Seq2[Pair, error] {
	o := read(options)
	o.query.Range = r.internal()
	return rows(tx.txn.Scan(ctx, o.query, o.forUpdate), o.query.KeysOnly)
}

// Put sets key to value when the transaction commits. The options make the write
// conditional. A write that passes a limit is refused at once with ErrTooLarge, and the
// transaction goes on without it.
func (tx *Tx) Put(key, value []byte, options ...WriteOption) error {
	return tx.txn.Write(write(txn.Write{Op: txn.Put, Key: key, Value: value}, options))
}

// Delete removes key when the transaction commits. A missing key is not an error, unless
// an option requires the key.
func (tx *Tx) Delete(key []byte, options ...WriteOption) error {
	return tx.txn.Write(write(txn.Write{Op: txn.Delete, Key: key}, options))
}

// Add adds delta, which may be negative, to the number at key. A number is a signed
// 64-bit integer, stored as decimal text, and a missing key counts as 0.
//
// The key's shard makes the sum at the commit, so the transaction need not read the key.
// An overflow, or a value that is not such a number, fails the commit with
// ErrConditionFailed.
func (tx *Tx) Add(key []byte, delta int64, options ...WriteOption) error {
	return tx.txn.Write(write(txn.Write{Op: txn.Add, Key: key, Delta: delta}, options))
}

// Nested runs fn as an inner transaction, and returns fn's error. If fn returns an error
// or panics, its writes are undone and the outer transaction can go on. Otherwise they
// commit or abort with the outer transaction. Either way, what fn read stays locked or,
// in an Optimistic transaction, is still validated at the commit.
//
// Conditions are checked only at the commit, so a condition that fails aborts the whole
// transaction. Every write made on tx while fn runs belongs to the inner transaction. fn
// must not call Commit, Rollback or Prepare.
func (tx *Tx) Nested(fn func(tx *Tx) error) (err error) {
	savepoint := func(op txn.Op) error { return tx.txn.Write(txn.Write{Op: op, Key: []byte("nested")}) }
	if err := savepoint(txn.Savepoint); err != nil {
		return err
	}
	undo := true
	defer func() {
		// These are refused only if the transaction can no longer commit.
		if undo {
			_ = savepoint(txn.RollbackTo)
		}
		releaseErr := savepoint(txn.Release)
		if err == nil {
			err = releaseErr
		}
	}()
	err = fn(&Tx{txn: tx.txn, managed: true})
	undo = err != nil
	return err
}

// DeleteRange removes the keys of r when the transaction commits. Only the bounds of r
// count towards the transaction's size, however many keys lie between them.
func (tx *Tx) DeleteRange(r Range) error {
	span := r.internal()
	return tx.txn.Write(txn.Write{Op: txn.DeleteRange, Key: span.Start, End: span.End})
}

var errManaged = txn.Invalid.Errorf("Update and Nested end their own transactions; return nil to commit, or an error to roll back")

// Commit applies the writes on every shard or on none, and returns the commit timestamp.
//
// If the outcome cannot be learned before ctx ends, the error is an *UnknownError. After
// any other error, nothing was applied. When ctx ends first, Commit waits up to a second
// more for a definite answer.
//
// Commit is safe to repeat. It gives the same answer again or, after an *UnknownError,
// tries again to learn the outcome. After Prepare, it commits the prepared transaction.
func (tx *Tx) Commit(ctx context.Context) (Timestamp, error) {
	if tx.managed {
		return 0, errManaged
	}
	return committed(tx.txn.Commit(ctx))
}

// Rollback discards the writes and frees the locks. It works with a cancelled ctx, and
// does nothing after Commit, so it can be deferred. After Prepare, Rollback changes
// nothing and fails with ErrTxDone: use DB.AbortPrepared instead.
func (tx *Tx) Rollback(ctx context.Context) error {
	if tx.managed {
		return errManaged
	}
	return tx.txn.Rollback(ctx)
}
