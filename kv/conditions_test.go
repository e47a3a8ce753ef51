package kv_test

import (
	"bytes"
	"context"
	"math"
	"slices"
	"sync"
	"testing"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/rpc"
)

// failsOn checks err as the function is does, and also that err names the key.
func failsOn(t *testing.T, err, want error, key []byte, words ...string) {
	t.Helper()
	is(t, err, want, words...)
	if !bytes.Equal(kv.ErrorKey(err), key) {
		t.Fatalf("%v names the key %q; want %q", err, kv.ErrorKey(err), key)
	}
}

func lacks(t *testing.T, db *kv.DB, key []byte) {
	t.Helper()
	is(t, errOf(db.Get(bounded(t), key)), kv.ErrNotFound)
}

func pay(tx *kv.Tx, from, to []byte, amount int64) error {
	if err := tx.Add(from, -amount, kv.Min(0)); err != nil {
		return err
	}
	return tx.Add(to, amount)
}

func TestAdd(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		ok(t, errOf(db.Add(ctx, alice, -5)))
		holds(t, db, alice, "-5")
		failsOn(t, errOf(db.Add(ctx, alice, math.MinInt64)), kv.ErrConditionFailed, alice, "alice", "overflow")
		failsOn(t, errOf(db.Add(ctx, alice, 4, kv.Min(0))), kv.ErrConditionFailed, alice, "-1", "minimum")
		ok(t, errOf(db.Add(ctx, alice, 5, kv.Min(0))))
		ok(t, errOf(db.Add(ctx, alice, math.MaxInt64)))
		failsOn(t, errOf(db.Add(ctx, alice, 1)), kv.ErrConditionFailed, alice, "overflow")
		holds(t, db, alice, "9223372036854775807")
		for _, value := range []string{"", "ten", "1.5", " 1", "0x1", "9223372036854775808"} {
			put(t, db, zoe, value)
			failsOn(t, errOf(db.Add(ctx, zoe, 1)), kv.ErrConditionFailed, zoe, "integer")
			holds(t, db, zoe, value)
		}
	})
}

func TestConditions(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		one, two := []byte("1"), []byte("2")
		failsOn(t, errOf(db.Put(ctx, alice, one, kv.IfExists())), kv.ErrConditionFailed, alice, "does not exist")
		failsOn(t, errOf(db.Delete(ctx, alice, kv.IfExists())), kv.ErrConditionFailed, alice)
		failsOn(t, errOf(db.Add(ctx, alice, 1, kv.IfExists())), kv.ErrConditionFailed, alice)
		failsOn(t, errOf(db.Put(ctx, alice, one, kv.IfValue(nil))), kv.ErrConditionFailed, alice)
		lacks(t, db, alice)

		ok(t, errOf(db.Put(ctx, alice, nil, kv.IfAbsent())))
		failsOn(t, errOf(db.Put(ctx, alice, one, kv.IfAbsent())), kv.ErrConditionFailed, alice, "already exists")
		ok(t, errOf(db.Put(ctx, alice, one, kv.IfValue(nil))))
		failsOn(t, errOf(db.Delete(ctx, alice, kv.IfValue(two))), kv.ErrConditionFailed, alice, "another value")
		ok(t, errOf(db.Add(ctx, alice, 1, kv.IfValue(one), kv.IfExists(), kv.Min(2))))
		ok(t, errOf(db.Delete(ctx, alice, kv.IfValue(two))))

		is(t, errOf(db.Put(ctx, alice, one, kv.Min(0))), kv.ErrInvalid, "only an add")
		is(t, errOf(db.Put(ctx, alice, one, kv.IfAbsent(), kv.IfExists())), kv.ErrInvalid, "contradict")
		lacks(t, db, alice)
		if key := slices.Concat(kv.ErrorKey(nil), kv.ErrorKey(errLost), kv.ErrorKey(context.Canceled)); key != nil {
			t.Errorf("an error without a key names %q", key)
		}
	})
}

func TestConditionsAndReadsSeeEarlierWrites(t *testing.T) {
	db, ctx := local(t), bounded(t)
	put(t, db, alice, "10")
	put(t, db, zoe, "old")
	tx, expected := begin(t, db), []byte("15")
	ok(t, tx.Add(alice, 2))
	ok(t, tx.Add(alice, 3))
	ok(t, tx.Add(alice, 1, kv.IfValue(expected)))
	clear(expected)
	ok(t, tx.DeleteRange(kv.Prefix(zoe)))
	ok(t, tx.Add(zoe, 7, kv.IfAbsent()))
	sees(t, tx, "alice=16 zoe=7")
	if value, err := tx.Get(ctx, alice); err != nil || string(value) != "16" {
		t.Fatalf("alice = %q, %v", value, err)
	}
	ok(t, errOf(tx.Commit(ctx)))
	holds(t, db, alice, "16")
	holds(t, db, zoe, "7")

	// A later write does not lift an earlier condition.
	for _, overwrite := range []func(*kv.Tx) error{
		func(tx *kv.Tx) error { return tx.Put(alice, nil) },
		func(tx *kv.Tx) error { return tx.DeleteRange(kv.Range{}) },
	} {
		tx = begin(t, db)
		ok(t, tx.Put(alice, nil, kv.IfAbsent()))
		ok(t, overwrite(tx))
		failsOn(t, errOf(tx.Commit(ctx)), kv.ErrConditionFailed, alice)
		failsOn(t, errOf(tx.Commit(ctx)), kv.ErrConditionFailed, alice)
		is(t, errOf(db.Resolve(ctx, tx.ID())), kv.ErrAborted)
		holds(t, db, alice, "16")
	}
}

func TestAGuardedTransferIsOneRequestAndIsNotRetried(t *testing.T) {
	var mu sync.Mutex
	var requests []rpc.MethodID
	db, ctx := through(t, func(method rpc.MethodID, deliver func() error) error {
		if method != wire.Hello.ID && method != wire.KeepAlive.ID && method != wire.Routes.ID {
			mu.Lock()
			requests = append(requests, method)
			mu.Unlock()
		}
		return deliver()
	}), bounded(t)
	put(t, db, alice, "10")
	transfer := func(receipt string) error {
		t.Helper()
		mu.Lock()
		requests = nil
		mu.Unlock()
		runs := 0
		_, err := db.Update(ctx, func(tx *kv.Tx) error {
			runs++
			ok(t, pay(tx, alice, zoe, 7))
			ok(t, tx.Put([]byte(receipt), nil, kv.IfAbsent()))
			return tx.Put([]byte("last"), []byte(receipt))
		})
		mu.Lock()
		defer mu.Unlock()
		if runs != 1 || !slices.Equal(requests, []rpc.MethodID{wire.Commit.ID}) {
			t.Fatalf("%d runs sent the methods %v; want one commit", runs, requests)
		}
		return err
	}
	ok(t, transfer("receipt/1"))
	failsOn(t, transfer("receipt/2"), kv.ErrConditionFailed, alice, "-4")
	put(t, db, alice, "7")
	failsOn(t, transfer("receipt/1"), kv.ErrConditionFailed, []byte("receipt/1"))
	sees(t, begin(t, db), "alice=7 last=receipt/1 receipt/1= zoe=7")
}

func TestRivalsNeverOverdraw(t *testing.T) {
	db, ctx := local(t), bounded(t)
	put(t, db, alice, "10")
	results := make([]error, 24)
	var rivals sync.WaitGroup
	for i := range results {
		rivals.Go(func() { _, results[i] = db.Update(ctx, func(tx *kv.Tx) error { return pay(tx, alice, zoe, 1) }) })
	}
	rivals.Wait()
	refusals := slices.DeleteFunc(results, func(err error) bool { return err == nil })
	for _, err := range refusals {
		failsOn(t, err, kv.ErrConditionFailed, alice)
	}
	sees(t, begin(t, db), "alice=0 zoe=10")
	if len(refusals) != 14 {
		t.Fatalf("%d of 24 were refused; want 14", len(refusals))
	}
}
