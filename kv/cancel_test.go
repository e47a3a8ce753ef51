package kv_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/kv"
)

// interrupted checks that err is the context's, and claims nothing else.
func interrupted(t *testing.T, err, want error) {
	t.Helper()
	is(t, err, want, "the read was cancelled")
	if strings.Contains(err.Error(), "127.0.0.1") {
		t.Fatalf("%q blames a node", err)
	}
}

func TestATransactionOutlivesACancelledRead(t *testing.T) {
	reads := map[string]func(context.Context, *kv.Tx) error{
		"Get":     func(ctx context.Context, tx *kv.Tx) error { return errOf(tx.Get(ctx, alice)) },
		"GetMany": func(ctx context.Context, tx *kv.Tx) error { return errOf(tx.GetMany(ctx, [][]byte{alice, zoe})) },
		"Scan": func(ctx context.Context, tx *kv.Tx) (err error) {
			for _, err = range tx.Scan(ctx, kv.Range{}) {
				continue
			}
			return err
		},
	}
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		put(t, db, alice, "1")
		for name, read := range reads {
			t.Log(name)
			holder := begin(t, db)
			ok(t, errOf(holder.Get(ctx, alice, kv.ForUpdate())))
			tx, err := db.Begin(ctx, kv.KeepOpenOnCancel())
			ok(t, err)
			count := []byte("sum of " + name)
			giveUp := func() {
				interrupted(t, read(cancelled(ctx), tx), context.Canceled)
				short, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
				defer cancel()
				interrupted(t, read(short, tx), context.DeadlineExceeded)
			}
			// The first read opens the transaction, the second carries nothing,
			// and the third carries a write.
			ok(t, tx.Add(count, 1))
			giveUp()
			giveUp()
			ok(t, tx.Add(count, 10))
			giveUp()

			ok(t, holder.Rollback(ctx))
			ok(t, read(ctx, tx))
			ok(t, errOf(tx.Commit(ctx)))
			holds(t, db, count, "11")
		}
	})
}

func TestAScanThatIsCancelledBetweenPages(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		put(t, db, alice, "1")
		put(t, db, zoe, "2")
		for _, options := range [][]kv.TxOption{{kv.KeepOpenOnCancel()}, {kv.KeepOpenOnCancel(), kv.Optimistic()}} {
			ok(t, errOf(db.Update(ctx, func(tx *kv.Tx) error {
				scanning, cancel := context.WithCancel(ctx)
				defer cancel()
				var last error
				for _, last = range tx.Scan(scanning, kv.Range{}) {
					cancel()
				}
				interrupted(t, last, context.Canceled)
				return tx.Add(zoe, 1)
			}, options...)))
		}
		holds(t, db, zoe, "4")
	})
}

func TestAnUpdateThatRunsOutOfTimeInAReadIsAborted(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		put(t, db, alice, "1")
		holder := begin(t, db)
		ok(t, errOf(holder.Get(ctx, alice, kv.ForUpdate())))
		short, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
		defer cancel()
		_, err := db.Update(short, func(tx *kv.Tx) error { return errOf(tx.Get(short, alice)) })
		if !errors.Is(err, kv.ErrAborted) || !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("got %v; want an abort that matches the context's error", err)
		}
		ok(t, holder.Rollback(ctx))
	})
}

func TestUpdateRunsAgainAfterAReadRanOutOfItsOwnTime(t *testing.T) {
	// A function may leave its read's error to the commit, which must then fail.
	for name, report := range map[string]func(error) error{
		"the error is returned": func(err error) error { return err },
		"the error is dropped":  func(error) error { return nil },
	} {
		t.Run(name, func(t *testing.T) {
			both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
				put(t, db, alice, "1")
				holder := begin(t, db)
				ok(t, errOf(holder.Get(ctx, alice, kv.ForUpdate())))
				short, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
				defer cancel()
				reading := short
				ok(t, errOf(db.Update(ctx, func(tx *kv.Tx) error {
					value, err := tx.Get(reading, alice)
					ok(t, holder.Rollback(ctx))
					reading = ctx
					return report(errors.Join(err, tx.Put(zoe, value)))
				})))
				holds(t, db, zoe, "1")
			})
		})
	}
}
