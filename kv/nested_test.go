package kv_test

import (
	"context"
	"errors"
	"testing"

	"github.com/kvd-db/kvd/kv"
)

var errUndo = errors.New("undo")

func TestNested(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		put(t, db, zoe, "1")
		tx := begin(t, db)
		ok(t, tx.Add(alice, 1))
		ok(t, tx.Nested(func(tx *kv.Tx) error {
			ok(t, tx.Add(alice, 10))
			is(t, tx.Nested(func(tx *kv.Tx) error {
				ok(t, tx.DeleteRange(kv.Range{}))
				ok(t, tx.Nested(func(tx *kv.Tx) error { return tx.Add(alice, 100) }))
				sees(t, tx, "alice=100")
				ok(t, tx.Put(split, nil, kv.IfExists())) // would fail the commit, were it not undone
				return errUndo
			}), errUndo)
			sees(t, tx, "alice=11 zoe=1")
			is(t, errOf(tx.Commit(ctx)), kv.ErrInvalid)
			is(t, tx.Rollback(ctx), kv.ErrInvalid)
			is(t, tx.Prepare(ctx), kv.ErrInvalid)
			return tx.Add(zoe, 1)
		}))
		func() {
			defer func() { is(t, recover().(error), errUndo) }()
			_ = tx.Nested(func(tx *kv.Tx) error {
				ok(t, tx.Delete(zoe))
				panic(errUndo)
			})
		}()
		ok(t, errOf(tx.Commit(ctx)))
		is(t, tx.Nested(func(*kv.Tx) error { return nil }), kv.ErrTxDone)

		is(t, errOf(db.Update(ctx, func(tx *kv.Tx) error {
			ok(t, tx.Nested(func(tx *kv.Tx) error { return tx.Delete(alice) }))
			sees(t, tx, "zoe=2")
			return errUndo
		})), errUndo)
		sees(t, begin(t, db), "alice=11 zoe=2")
	})
}

func TestWhatAnUndonePartReadStaysProtected(t *testing.T) {
	db, ctx := local(t), bounded(t)
	for _, options := range [][]kv.TxOption{nil, {kv.Optimistic()}} {
		put(t, db, alice, "1")
		older := begin(t, db)
		tx, err := db.Begin(ctx, options...)
		ok(t, err)
		is(t, tx.Nested(func(tx *kv.Tx) error {
			ok(t, errOf(tx.Get(ctx, alice)))
			return errUndo
		}), errUndo)
		ok(t, older.Put(alice, []byte("2")))
		ok(t, errOf(older.Commit(ctx)))
		ok(t, tx.Put(zoe, nil))
		failsOn(t, errOf(tx.Commit(ctx)), kv.ErrAborted, alice)
		lacks(t, db, zoe)
	}
}

func TestManyNestedPartsInARow(t *testing.T) {
	db, ctx := local(t), bounded(t)
	ok(t, errOf(db.Update(ctx, func(tx *kv.Tx) error {
		for i := range 3000 { // beyond the limit on depth
			_ = tx.Nested(func(tx *kv.Tx) error {
				ok(t, tx.Add(alice, 1))
				if i%2 == 0 {
					return errUndo
				}
				return nil
			})
		}
		return nil
	})))
	holds(t, db, alice, "1500")
}
