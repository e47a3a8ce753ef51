package kv_test

import (
	"context"
	"errors"
	"runtime"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/kvd-db/kvd/kv"
)

func TestCommitIsFinal(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		tx := begin(t, db)
		ok(t, tx.Put(alice, []byte("9")))
		ok(t, tx.Put(zoe, []byte("11")))
		at, err := tx.Commit(ctx)
		ok(t, err)
		ok(t, tx.Rollback(ctx))
		if again, err := tx.Commit(cancelled(ctx)); again != at || err != nil {
			t.Fatalf("a second Commit = %d, %v; want %d", again, err, at)
		}
		if resolved, err := db.Resolve(ctx, tx.ID()); resolved != at || err != nil {
			t.Fatalf("Resolve = %d, %v; want %d", resolved, err, at)
		}
		is(t, tx.Put(alice, nil), kv.ErrTxDone)
		is(t, errOf(tx.Get(ctx, alice)), kv.ErrTxDone)
		is(t, errOf(db.Resolve(ctx, tx.ID()[1:])), kv.ErrInvalid)
		is(t, errOf(db.Resolve(cancelled(ctx), tx.ID())), kv.ErrCommitUnknown)
		holds(t, db, alice, "9")
		holds(t, db, zoe, "11")
	})
}

// A lock that was left behind would be kept alive, so the last Put would hang.
func TestEveryEndingFreesLocksAndAppliesNothing(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		own := errors.New("changed my mind")
		lock := func(tx *kv.Tx) *kv.Tx {
			ok(t, tx.Put(zoe, []byte("lost")))
			ok(t, errOf(tx.GetMany(ctx, [][]byte{alice, zoe}, kv.ForUpdate())))
			return tx
		}
		for name, end := range map[string]func(){
			"Rollback with a cancelled context": func() {
				tx := lock(begin(t, db))
				ok(t, tx.Rollback(cancelled(ctx)))
				is(t, errOf(tx.Commit(ctx)), kv.ErrTxDone)
			},
			"Commit with a cancelled context": func() {
				tx := lock(begin(t, db))
				is(t, errOf(tx.Commit(cancelled(ctx))), kv.ErrAborted)
				is(t, errOf(tx.Commit(ctx)), kv.ErrAborted)
			},
			"Resolve": func() {
				tx := lock(begin(t, db))
				is(t, errOf(db.Resolve(ctx, tx.ID())), kv.ErrAborted)
				is(t, errOf(tx.Commit(ctx)), kv.ErrAborted)
			},
			"an error": func() {
				is(t, errOf(db.Update(ctx, func(tx *kv.Tx) error { lock(tx); return own })), own)
			},
			"Commit inside Update": func() {
				is(t, errOf(db.Update(ctx, func(tx *kv.Tx) error { return errOf(lock(tx).Commit(ctx)) })), kv.ErrInvalid)
			},
			"a panic": func() {
				defer func() {
					if got := recover(); got != "boom" {
						t.Errorf("recovered %v", got)
					}
				}()
				_, _ = db.Update(ctx, func(tx *kv.Tx) error { lock(tx); panic("boom") })
			},
		} {
			t.Log(name)
			end()
			is(t, errOf(db.Get(ctx, zoe)), kv.ErrNotFound)
			put(t, db, alice, name)
		}
	})
}

func TestCancelledLockWait(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		put(t, db, alice, "1")
		holder := begin(t, db)
		ok(t, errOf(holder.Get(ctx, alice, kv.ForUpdate())))
		waiter := begin(t, db)
		short, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
		defer cancel()
		if _, err := waiter.Get(short, alice); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("a read of a locked key = %v", err)
		}
		if _, err := waiter.Commit(ctx); !errors.Is(err, kv.ErrAborted) && !errors.Is(err, kv.ErrUnavailable) {
			t.Fatalf("Commit after a failed read = %v", err)
		}
		short, cancel = context.WithTimeout(ctx, 100*time.Millisecond)
		defer cancel()
		_, err := db.Put(short, alice, []byte("late"))
		if !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("a write of a locked key = %v", err)
		}
		if unknown, is := errors.AsType[*kv.UnknownError](err); is {
			if _, err := db.Resolve(ctx, unknown.ID); !errors.Is(err, kv.ErrAborted) {
				t.Fatalf("Resolve = %v", err)
			}
		}
		ok(t, errOf(holder.Commit(ctx)))
		eachReader(t, db, func(r reader) { scans(t, r.Scan(ctx, kv.Range{}), "alice=1") })
	})
}

func TestAnErrorDrawnFromLostLocksIsNotBelieved(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		older, runs := begin(t, db), 0
		ok(t, errOf(db.Update(ctx, func(tx *kv.Tx) error {
			_, err := tx.Get(ctx, alice)
			runs++
			if runs == 1 {
				ok(t, older.Put(alice, []byte("1")))
				ok(t, errOf(older.Commit(ctx))) // wounds tx
			}
			return err
		})))
		if runs < 2 {
			t.Fatalf("the function ran %d times", runs)
		}
	})
}

func increment(ctx context.Context, tx *kv.Tx, keys ...[]byte) error {
	values, err := tx.GetMany(ctx, keys)
	if err != nil {
		return err
	}
	for i, value := range values {
		n, _ := strconv.Atoi(string(value))
		if err := tx.Put(keys[i], []byte(strconv.Itoa(n+1))); err != nil {
			return err
		}
	}
	return nil
}

func TestUpdateLosesNothingUnderContention(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		var wg sync.WaitGroup
		for range 8 {
			wg.Go(func() {
				for range 5 {
					if _, err := db.Update(ctx, func(tx *kv.Tx) error { return increment(ctx, tx, alice, zoe) }); err != nil {
						t.Error(err)
					}
				}
			})
		}
		wg.Wait()
		holds(t, db, alice, "40")
		holds(t, db, zoe, "40")
	})
}

func TestUseAfterClose(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		tx := begin(t, db)
		ok(t, increment(ctx, tx, alice))
		ok(t, db.Close())
		is(t, tx.Put(alice, nil), kv.ErrClosed)
		is(t, errOf(tx.Get(ctx, alice)), kv.ErrClosed)
		is(t, errOf(tx.Commit(ctx)), kv.ErrClosed)
		ok(t, tx.Rollback(ctx))
		is(t, errOf(db.Get(ctx, alice)), kv.ErrClosed)
		is(t, errOf(db.Put(ctx, alice, nil)), kv.ErrClosed)
		is(t, errOf(db.Begin(ctx)), kv.ErrClosed)
		is(t, db.View(ctx, func(*kv.Snapshot) error { return nil }), kv.ErrClosed)
	})
}

func TestAForgottenTransactionFreesItsLocks(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		put(t, db, alice, "1")
		put(t, db, zoe, "1")
		ok(t, errOf(begin(t, db).Get(ctx, alice, kv.ForUpdate())))
		idle, err := db.Begin(ctx, kv.IdleTimeout(time.Second))
		ok(t, err)
		ok(t, errOf(idle.Get(ctx, zoe, kv.ForUpdate())))
		runtime.GC()
		put(t, db, alice, "2")
		put(t, db, zoe, "2")
		is(t, errOf(idle.Commit(ctx)), kv.ErrAborted, "idle for more than 1s")
	})
}
