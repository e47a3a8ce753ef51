package kv_test

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kvd-db/kvd/embedded"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/rpc"
)

// prepare prepares an add of one to each key.
func prepare(t *testing.T, db *kv.DB, keys ...[]byte) *kv.Tx {
	t.Helper()
	tx := begin(t, db)
	for _, key := range keys {
		ok(t, tx.Add(key, 1))
	}
	ok(t, tx.Prepare(bounded(t)))
	return tx
}

func lists(t *testing.T, db *kv.DB, want ...kv.TxID) []kv.PreparedTx {
	t.Helper()
	list, err := db.Prepared(bounded(t))
	if err != nil || !slices.EqualFunc(list, want, func(p kv.PreparedTx, id kv.TxID) bool { return p.ID == id }) {
		t.Fatalf("prepared: %v, %v; want %v", list, err, want)
	}
	return list
}

// waits requires that call is still waiting when its context ends.
func waits(t *testing.T, call func(context.Context) error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if err := call(ctx); err == nil || errors.Is(err, kv.ErrNotFound) || ctx.Err() == nil {
		t.Fatalf("the call did not wait: %v", err)
	}
}

func TestAPreparedTransactionEndsOnlyAsItsCallerSays(t *testing.T) {
	both(t, func(t *testing.T, ctx context.Context, db *kv.DB) {
		tx := prepare(t, db, alice, zoe)
		ok(t, tx.Prepare(ctx))
		is(t, tx.Put(alice, nil), kv.ErrTxDone)
		is(t, tx.Rollback(ctx), kv.ErrTxDone, "prepared")
		is(t, errOf(db.Resolve(ctx, tx.ID())), kv.ErrCommitUnknown, "prepared")
		want := lists(t, db, tx.ID())[0].Timestamp
		for _, commit := range []func(context.Context, kv.TxID) (kv.Timestamp, error){
			func(ctx context.Context, _ kv.TxID) (kv.Timestamp, error) { return tx.Commit(ctx) },
			db.CommitPrepared, db.Resolve,
		} {
			if at, err := commit(ctx, tx.ID()); err != nil || at != want {
				t.Fatalf("committed at %d, %v; want %d", at, err, want)
			}
		}
		is(t, db.AbortPrepared(ctx, tx.ID()), kv.ErrTxDone, "committed")

		tx = prepare(t, db, alice)
		ok(t, db.AbortPrepared(ctx, tx.ID()))
		ok(t, db.AbortPrepared(ctx, tx.ID()))
		is(t, errOf(db.CommitPrepared(ctx, tx.ID())), kv.ErrAborted)
		is(t, errOf(tx.Commit(ctx)), kv.ErrAborted)
		lists(t, db)
		sees(t, begin(t, db), "alice=1 zoe=1")
	})
}

func TestWhatWasNotPrepared(t *testing.T) {
	db, ctx := local(t), bounded(t)
	is(t, errOf(db.CommitPrepared(ctx, "nonsense")), kv.ErrInvalid)
	is(t, db.AbortPrepared(ctx, ""), kv.ErrInvalid)
	is(t, errOf(db.Update(ctx, func(tx *kv.Tx) error { return tx.Prepare(ctx) })), kv.ErrInvalid)

	tx := begin(t, db)
	ok(t, pay(tx, alice, zoe, 1))
	failsOn(t, tx.Prepare(ctx), kv.ErrConditionFailed, alice)
	ok(t, db.AbortPrepared(ctx, tx.ID()))
	is(t, errOf(db.CommitPrepared(ctx, tx.ID())), kv.ErrAborted)

	tx = begin(t, db)
	ok(t, tx.Put(alice, nil))
	is(t, errOf(db.CommitPrepared(ctx, tx.ID())), kv.ErrAborted)
	is(t, tx.Prepare(ctx), kv.ErrAborted)

	tx = begin(t, db)
	ok(t, tx.Put(alice, nil))
	ok(t, db.AbortPrepared(ctx, tx.ID()))
	is(t, errOf(tx.Commit(ctx)), kv.ErrAborted)
	lists(t, db)
	sees(t, begin(t, db), "")
}

func TestATransactionWithoutWritesCanBePrepared(t *testing.T) {
	db, ctx := local(t), bounded(t)
	empty, reader := begin(t, db), begin(t, db)
	sees(t, reader, "")
	for _, tx := range []*kv.Tx{empty, reader} {
		ok(t, tx.Prepare(ctx))
		lists(t, db, tx.ID())
		ok(t, errOf(db.CommitPrepared(ctx, tx.ID())))
	}
}

func TestAPreparedTransactionBlocksItsWritesAcrossARestart(t *testing.T) {
	ctx, dir := bounded(t), t.TempDir()
	db, err := embedded.Open(ctx, dir, embedded.Init(split))
	ok(t, err)
	defer func() { ok(t, db.Close()) }()
	before := put(t, db, alice, "5")
	tx := begin(t, db)
	ok(t, pay(tx, alice, zoe, 2))
	ok(t, tx.Prepare(ctx))
	put(t, db, split, "free")
	ok(t, db.Close())
	db, err = embedded.Open(ctx, dir)
	ok(t, err)

	lists(t, db, tx.ID())
	waits(t, func(ctx context.Context) error { return errOf(db.Get(ctx, zoe)) })
	waits(t, func(ctx context.Context) error { return errOf(begin(t, db).Get(ctx, alice)) })
	waits(t, func(ctx context.Context) error {
		return db.View(ctx, func(s *kv.Snapshot) error { return errOf(s.Get(ctx, alice)) })
	})
	ok(t, db.ViewAt(ctx, before, func(s *kv.Snapshot) error { return errOf(s.Get(ctx, alice)) }))
	ok(t, errOf(db.CommitPrepared(ctx, tx.ID())))
	sees(t, begin(t, db), "alice=3 n=free zoe=2")
}

func TestALostPrepareIsSettled(t *testing.T) {
	var lost atomic.Int32
	db, ctx := through(t, func(method rpc.MethodID, deliver func() error) error {
		if method != wire.Commit.ID {
			return deliver()
		}
		if lost.Add(1) > 1 {
			_ = deliver()
		}
		return errLost
	}), bounded(t)
	undelivered := begin(t, db)
	ok(t, undelivered.Add(alice, 1))
	is(t, undelivered.Prepare(ctx), kv.ErrAborted)
	unanswered := prepare(t, db, alice, zoe)
	lists(t, db, unanswered.ID())
	ok(t, errOf(unanswered.Commit(ctx)))
	holds(t, db, alice, "1")
}
