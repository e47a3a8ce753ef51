package kv_test

import (
	"context"
	"sync"
	"testing"

	"github.com/kvd-db/kvd/kv"
)

func beginOptimistic(t *testing.T, db *kv.DB) *kv.Tx {
	t.Helper()
	tx, err := db.Begin(bounded(t), kv.Optimistic())
	ok(t, err)
	return tx
}

func TestOptimisticReadsBlockNobodyAndAreValidated(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		put(t, db, alice, "1")
		reader, writer, bystander := beginOptimistic(t, db), beginOptimistic(t, db), beginOptimistic(t, db)
		ok(t, errOf(reader.Get(ctx, alice)))
		ok(t, errOf(writer.Get(ctx, alice, kv.ForUpdate())))
		is(t, errOf(bystander.Get(ctx, split)), kv.ErrNotFound)
		put(t, db, alice, "2") // younger, so it would wait for a lock
		put(t, db, zoe, "2")

		sees(t, reader, "alice=1")
		ok(t, errOf(reader.Commit(ctx)))
		ok(t, writer.Put(zoe, []byte("3")))
		failsOn(t, errOf(writer.Commit(ctx)), kv.ErrAborted, alice)
		ok(t, bystander.Add(zoe, 10))
		ok(t, errOf(bystander.Commit(ctx)))
		holds(t, db, zoe, "12")
	})
}

func TestOptimisticScansNoticeInsertsAndDeletes(t *testing.T) {
	db, ctx := local(t), bounded(t)
	for _, step := range []struct {
		before string
		change func() (kv.Timestamp, error)
	}{
		{"", func() (kv.Timestamp, error) { return db.Put(ctx, zoe, nil) }},
		{"zoe=", func() (kv.Timestamp, error) { return db.Delete(ctx, zoe) }},
		{"", func() (kv.Timestamp, error) { return db.Put(ctx, zoe, nil) }},
		{"zoe=", func() (kv.Timestamp, error) { return db.DeleteRange(ctx, kv.Prefix(zoe)) }},
	} {
		tx := beginOptimistic(t, db)
		sees(t, tx, step.before)
		ok(t, errOf(step.change()))
		ok(t, tx.Put(alice, nil))
		is(t, errOf(tx.Commit(ctx)), kv.ErrAborted)
	}
	lacks(t, db, alice)
}

func TestOptimisticWriteSkewIsRefused(t *testing.T) {
	db, ctx := local(t), bounded(t)
	first, second := beginOptimistic(t, db), beginOptimistic(t, db)
	is(t, errOf(first.Get(ctx, alice)), kv.ErrNotFound)
	is(t, errOf(second.Get(ctx, zoe)), kv.ErrNotFound)
	ok(t, first.Put(zoe, nil))
	ok(t, second.Put(alice, nil))
	ok(t, errOf(first.Commit(ctx)))
	failsOn(t, errOf(second.Commit(ctx)), kv.ErrAborted, zoe)
}

func TestAllStylesCountTogether(t *testing.T) {
	db, ctx := local(t), bounded(t)
	readThenWrite := func(tx *kv.Tx) error { return increment(ctx, tx, alice, zoe) }
	add := func(tx *kv.Tx) error {
		if err := tx.Add(alice, 1); err != nil {
			return err
		}
		return tx.Add(zoe, 1)
	}
	var rivals sync.WaitGroup
	for range 10 {
		for _, update := range []func() (kv.Timestamp, error){
			func() (kv.Timestamp, error) { return db.Update(ctx, readThenWrite) },
			func() (kv.Timestamp, error) { return db.Update(ctx, readThenWrite, kv.Optimistic()) },
			func() (kv.Timestamp, error) { return db.Update(ctx, add) },
		} {
			rivals.Go(func() {
				if _, err := update(); err != nil {
					t.Error(err)
				}
			})
		}
	}
	rivals.Wait()
	sees(t, begin(t, db), "alice=30 zoe=30")
}
