package kv_test

import (
	"context"
	"fmt"
	"iter"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/kv"
)

type reader interface {
	Get(context.Context, []byte, ...kv.ReadOption) ([]byte, error)
	GetMany(context.Context, [][]byte, ...kv.ReadOption) ([][]byte, error)
	Scan(context.Context, kv.Range, ...kv.ReadOption) iter.Seq2[kv.Pair, error]
}

// eachReader runs fn on a snapshot, and in a transaction.
func eachReader(t *testing.T, db *kv.DB, fn func(reader)) {
	ok(t, db.View(bounded(t), func(s *kv.Snapshot) error { fn(s); return nil }))
	tx := begin(t, db)
	fn(tx)
	ok(t, tx.Rollback(t.Context()))
}

// format writes rows as "key=value", or "key" if the value is nil.
func format(rows iter.Seq2[kv.Pair, error]) (string, error) {
	var words []string
	for row, err := range rows {
		if err != nil {
			return "", err
		}
		word := string(row.Key)
		if row.Value != nil {
			word += "=" + string(row.Value)
		}
		words = append(words, word)
	}
	return strings.Join(words, " "), nil
}

func scans(t *testing.T, rows iter.Seq2[kv.Pair, error], want string) {
	t.Helper()
	if got, err := format(rows); err != nil || got != want {
		t.Fatalf("scanned %q, %v; want %q", got, err, want)
	}
}

func TestEmptyIsNotMissing(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		check := func(r reader) {
			got, err := r.GetMany(ctx, [][]byte{zoe, alice, zoe, alice})
			if want := [][]byte{nil, {}, nil, {}}; err != nil || !reflect.DeepEqual(got, want) {
				t.Fatalf("GetMany = %#v, %v", got, err)
			}
			is(t, errOf(r.Get(ctx, zoe)), kv.ErrNotFound)
			scans(t, r.Scan(ctx, kv.Range{}), "alice=")
		}
		tx := begin(t, db)
		ok(t, tx.Put(alice, nil))
		check(tx)
		ok(t, errOf(tx.Commit(ctx)))
		eachReader(t, db, check)
		if got, err := db.Get(ctx, alice); err != nil || got == nil || len(got) > 0 {
			t.Fatalf("Get = %#v, %v", got, err)
		}
		ok(t, errOf(db.Delete(ctx, alice)))
		is(t, errOf(db.Get(ctx, alice)), kv.ErrNotFound)
	})
}

func TestScanOptions(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		for i, key := range []string{"a", "ab", "n", "z", "\xff\xff"} {
			put(t, db, []byte(key), fmt.Sprint(i))
		}
		eachReader(t, db, func(r reader) {
			scans(t, r.Scan(ctx, kv.Range{}), "a=0 ab=1 n=2 z=3 \xff\xff=4")
			scans(t, r.Scan(ctx, kv.Range{Start: []byte("ab"), End: []byte("z")}), "ab=1 n=2")
			scans(t, r.Scan(ctx, kv.Prefix([]byte("a")), kv.KeysOnly()), "a ab")
			scans(t, r.Scan(ctx, kv.Prefix([]byte("\xff"))), "\xff\xff=4")
			scans(t, r.Scan(ctx, kv.Range{}, kv.Limit(3)), "a=0 ab=1 n=2")
			scans(t, r.Scan(ctx, kv.Range{End: []byte("zz")}, kv.Reverse(), kv.Limit(3)), "z=3 n=2 ab=1")
			scans(t, r.Scan(ctx, kv.Range{Start: zoe, End: alice}), "")
			scans(t, r.Scan(ctx, kv.Range{End: []byte{}}), "")
			is(t, errOf(format(r.Scan(ctx, kv.Range{}, kv.Limit(-1)))), kv.ErrInvalid)
			for _, err := range r.Scan(ctx, kv.Range{}) {
				ok(t, err)
				break // the runtime panics if Scan goes on
			}
		})
		tx := begin(t, db)
		ok(t, tx.DeleteRange(kv.Range{Start: []byte("ab"), End: []byte("zz")}))
		ok(t, tx.Put([]byte("p"), []byte("new")))
		ok(t, tx.Delete([]byte("a")))
		scans(t, tx.Scan(ctx, kv.Range{}, kv.ForUpdate()), "p=new \xff\xff=4")
		ok(t, errOf(tx.Commit(ctx)))
		ok(t, errOf(db.DeleteRange(ctx, kv.Prefix([]byte("\xff")))))
		eachReader(t, db, func(r reader) { scans(t, r.Scan(ctx, kv.Range{}), "p=new") })
	})
}

func TestSlicesBelongToTheCaller(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		tx := begin(t, db)
		key, value := []byte("a"), []byte("1")
		ok(t, tx.Put(key, value))
		key[0], value[0] = 'z', '2'
		ok(t, tx.Put(key, value))
		clear(key)
		clear(value)
		ok(t, errOf(tx.Commit(ctx)))
		eachReader(t, db, func(r reader) {
			values, err := r.GetMany(ctx, [][]byte{[]byte("a"), []byte("a")})
			ok(t, err)
			clear(values[0][:cap(values[0])])
			if string(values[1]) != "1" {
				t.Fatalf("two values share memory: %q", values)
			}
			end := []byte("zz")
			rows, seen := r.Scan(ctx, kv.Range{End: end}), ""
			clear(end)
			for row, err := range rows {
				ok(t, err)
				seen += string(row.Key) + string(row.Value)
				clear(row.Key[:cap(row.Key)])
				clear(row.Value[:cap(row.Value)])
			}
			if seen != "a1z2" {
				t.Fatalf("scanned %q", seen)
			}
		})
		holds(t, db, []byte("a"), "1")
	})
}

func TestSnapshots(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		first := put(t, db, alice, "1")
		var escaped *kv.Snapshot
		ok(t, db.View(ctx, func(s *kv.Snapshot) error {
			if later := put(t, db, zoe, "2"); s.Timestamp() < first || s.Timestamp() >= later {
				t.Errorf("the snapshot at %d is not between %d and %d", s.Timestamp(), first, later)
			}
			scans(t, s.Scan(ctx, kv.Range{}), "alice=1")
			is(t, errOf(s.Get(ctx, alice, kv.ForUpdate())), kv.ErrInvalid)
			is(t, errOf(format(s.Scan(ctx, kv.Range{}, kv.ForUpdate()))), kv.ErrInvalid)
			escaped = s
			return nil
		}))
		is(t, errOf(escaped.Get(ctx, alice)), kv.ErrTxDone)
		last := put(t, db, alice, "3")
		for at, want := range map[kv.Timestamp]string{first - 1: "", first: "alice=1", last - 1: "alice=1 zoe=2", last: "alice=3 zoe=2"} {
			ok(t, db.ViewAt(ctx, at, func(s *kv.Snapshot) error { scans(t, s.Scan(ctx, kv.Range{}), want); return nil }))
		}
		never := func(*kv.Snapshot) error { return fmt.Errorf("the function ran") }
		is(t, db.ViewAt(ctx, 0, never), kv.ErrTooOld)
		is(t, db.ViewAt(ctx, last-kv.Timestamp(2*time.Hour), never), kv.ErrTooOld)
		is(t, db.ViewAt(ctx, last+kv.Timestamp(time.Hour), never), kv.ErrInvalid, "future")
	})
}
