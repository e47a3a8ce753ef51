package kv_test

import (
	"bytes"
	"context"
	"fmt"
	"testing"

	"github.com/kvd-db/kvd/internal/race"
	"github.com/kvd-db/kvd/kv"
)

var largeMiB = race.Pick(64, 6)

var manyKeys = race.Pick(100_000, 25_000)

func TestKeyAndValueLimits(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		key, value := bytes.Repeat([]byte{0xff}, 16<<10+1), bytes.Repeat([]byte("v"), 4<<20+1)
		is(t, errOf(db.Put(ctx, key, nil)), kv.ErrTooLarge, "16 KiB")
		is(t, errOf(db.Get(ctx, key)), kv.ErrTooLarge, "16 KiB")
		is(t, errOf(db.Delete(ctx, nil)), kv.ErrInvalid, "empty")
		is(t, errOf(db.Put(ctx, alice, value)), kv.ErrTooLarge, "4 MiB")

		tx := begin(t, db)
		is(t, tx.Put(key, nil), kv.ErrTooLarge, "16 KiB")
		is(t, tx.Put(alice, value), kv.ErrTooLarge, "4 MiB")
		is(t, errOf(tx.GetMany(ctx, [][]byte{alice, {}})), kv.ErrInvalid, "empty")
		ok(t, tx.Put([]byte{0}, []byte("the transaction goes on")))
		ok(t, errOf(tx.Commit(ctx)))
		holds(t, db, []byte{0}, "the transaction goes on")

		ok(t, errOf(db.Put(ctx, key[1:], value[1:])))
		if got, err := db.Get(ctx, key[1:]); err != nil || !bytes.Equal(got, value[1:]) {
			t.Fatalf("read %d bytes, %v", len(got), err)
		}
	})
}

// bulk commits n rows, alternating between the shards, and reads them back.
func bulk(ctx context.Context, t *testing.T, db *kv.DB, n, rowBytes int) {
	const keyBytes = 7
	value := func(key []byte) []byte { return bytes.Repeat(key[keyBytes-1:], rowBytes-keyBytes) }
	ok(t, errOf(db.Update(ctx, func(tx *kv.Tx) error {
		for i := range n {
			key := fmt.Appendf(nil, "%c%06d", "az"[i%2], i)
			ok(t, tx.Put(key, value(key)))
		}
		return nil
	})))
	rows := 0
	ok(t, db.View(ctx, func(s *kv.Snapshot) error {
		for row, err := range s.Scan(ctx, kv.Range{}) {
			ok(t, err)
			rows++
			if !bytes.Equal(row.Value, value(row.Key)) {
				t.Fatalf("%s has the wrong value", row.Key)
			}
		}
		return nil
	}))
	if rows != n {
		t.Fatalf("scanned %d rows; want %d", rows, n)
	}
}

func TestLargestTransaction(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		bulk(ctx, t, db, largeMiB, 1<<20)

		tx, value := begin(t, db), make([]byte, 4<<20-1)
		for key := range byte(16) {
			ok(t, tx.Put([]byte{key}, value))
		}
		is(t, tx.Delete([]byte("x")), kv.ErrTooLarge, "64 MiB")
		ok(t, tx.Rollback(ctx))
	})
}

func TestManyKeysInOneTransaction(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) { bulk(ctx, t, db, manyKeys, 16) })
}
