package kv

import (
	"cmp"
	"context"
	"iter"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/txn"
)

// Tx is a transaction. Its reads take locks, which it holds until it ends, and
// see its own writes. Its writes are buffered until the commit.
//
// A read that fails, other than with ErrNotFound or for a bad argument, ends
// the transaction. KeepOpenOnCancel exempts a read whose context has ended.
// Calls from several goroutines run one at a time.
type Tx struct {
	txn     *client.Txn
	managed bool // Update or Nested ends it
}

// ID names the transaction for DB.Resolve.
func (tx *Tx) ID() TxID { return TxID(tx.txn.ID().String()) }

// Get returns the value of key, or ErrNotFound. The key is locked either way.
func (tx *Tx) Get(ctx context.Context, key []byte, options ...ReadOption) ([]byte, error) {
	return single(tx.txn.Get(ctx, [][]byte{key}, read(options).forUpdate))
}

// GetMany reads the keys in parallel, and returns one value for each: nil if
// the key is missing, and not nil if its value is empty.
func (tx *Tx) GetMany(ctx context.Context, keys [][]byte, options ...ReadOption) ([][]byte, error) {
	return many(tx.txn.Get(ctx, keys, read(options).forUpdate))
}

// Scan yields the rows of r in key order, and ends after yielding an error. It
// locks the gaps too, so no other transaction can insert into what was scanned.
// A write made during the loop may or may not be seen by the rest of that loop.
func (tx *Tx) Scan(ctx context.Context, r Range, options ...ReadOption) iter.Seq2[Pair, error] {
	o := read(options)
	o.query.Range = r.internal()
	return rows(tx.txn.Scan(ctx, o.query, o.forUpdate), o.query.KeysOnly)
}

// Put sets key to value. A write that passes a limit is refused at once, and
// the transaction goes on without it.
func (tx *Tx) Put(key, value []byte, options ...WriteOption) error {
	return tx.txn.Write(write(txn.Write{Op: txn.Put, Key: key, Value: value}, options))
}

// Delete removes key, if it exists.
func (tx *Tx) Delete(key []byte, options ...WriteOption) error {
	return tx.txn.Write(write(txn.Write{Op: txn.Delete, Key: key}, options))
}

// Add adds delta to the decimal 64-bit integer at key, where a missing key is 0.
// The key's shard does that at the commit, so it takes no read. An overflow, or a
// value that is not such a number, fails the commit with ErrConditionFailed.
func (tx *Tx) Add(key []byte, delta int64, options ...WriteOption) error {
	return tx.txn.Write(write(txn.Write{Op: txn.Add, Key: key, Delta: delta}, options))
}

// Nested runs fn as an inner transaction. If fn returns an error or panics, its
// writes are undone and the outer transaction can go on. Otherwise they commit or
// abort with the outer one. Either way, what fn read stays protected.
//
// Conditions are checked only at the commit, so one that fails aborts the whole.
// Every write made on tx while fn runs belongs to the inner transaction.
func (tx *Tx) Nested(fn func(tx *Tx) error) (err error) {
	mark := func(op txn.Op) error { return tx.txn.Write(txn.Write{Op: op, Key: []byte("nested")}) }
	if err := mark(txn.Savepoint); err != nil {
		return err
	}
	undo := true
	defer func() {
		// A mark is refused only if the transaction can no longer commit.
		if undo {
			_ = mark(txn.RollbackTo)
		}
		err = cmp.Or(err, mark(txn.Release))
	}()
	err = fn(&Tx{txn: tx.txn, managed: true})
	undo = err != nil
	return err
}

// DeleteRange removes the keys of r. Only its bounds count towards the
// transaction's size.
func (tx *Tx) DeleteRange(r Range) error {
	span := r.internal()
	return tx.txn.Write(txn.Write{Op: txn.DeleteRange, Key: span.Start, End: span.End})
}

var errManaged = txn.Invalid.Errorf("Update and Nested end their own transactions; return nil to commit, or an error to roll back")

// Commit applies the writes on every shard or on none. If the outcome cannot be
// learned before ctx ends, the error is an *UnknownError; after any other error
// nothing was applied. Repeating Commit gives the same answer. When ctx ends
// first, Commit waits up to a second more for a definite one.
func (tx *Tx) Commit(ctx context.Context) (Timestamp, error) {
	if tx.managed {
		return 0, errManaged
	}
	return committed(tx.txn.Commit(ctx))
}

// Rollback discards the writes and frees the locks. It is harmless after
// Commit, and works with a cancelled ctx. After Prepare it changes nothing, and
// fails with ErrTxDone.
func (tx *Tx) Rollback(ctx context.Context) error {
	if tx.managed {
		return errManaged
	}
	return tx.txn.Rollback(ctx)
}
