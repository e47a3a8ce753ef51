package kv_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

func TestEndpoints(t *testing.T) {
	ctx := bounded(t)
	live, stranger, stopped := startNode(t, "127.0.0.1:0"), startNode(t, "127.0.0.1:0"), startNode(t, "127.0.0.1:0")
	ok(t, stopped.Close())
	is(t, errOf(kv.Open(ctx, nil)), kv.ErrInvalid)
	is(t, errOf(kv.Open(ctx, []string{"127.0.0.1"})), kv.ErrInvalid, "HOST:PORT")
	is(t, errOf(kv.Open(ctx, []string{stopped.Address()})), kv.ErrUnavailable, stopped.Address())
	is(t, errOf(kv.Open(ctx, []string{live.Address(), stranger.Address()})), kv.ErrUnavailable, "disagree")

	db, err := kv.Open(ctx, []string{stopped.Address(), live.Address()})
	ok(t, err)
	defer db.Close()
	put(t, db, alice, "1")
	ok(t, live.Close())
	short, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
	defer cancel()
	is(t, errOf(db.Get(short, alice)), kv.ErrUnavailable)
}

// through opens a DB whose requests go through intercept.
func through(t *testing.T, intercept func(method rpc.MethodID, deliver func() error) error) *kv.DB {
	n := startNode(t, "")
	db, err := kv.Open(t.Context(), []string{"node"}, client.With(func(s *client.Settings) {
		s.RetryFor = 100 * time.Millisecond
		s.Dial = client.Local(rpc.CallerFunc(func(ctx context.Context, req rpc.Request) (body []byte, err error) {
			err = intercept(req.Method, func() (err error) {
				body, err = n.Clients().Call(ctx, req)
				return err
			})
			return body, err
		}))
	}))
	ok(t, err)
	t.Cleanup(func() { ok(t, db.Close()) })
	return db
}

var errLost = txn.NoReply.Errorf("lost")

func TestALostCommitIsAppliedOnce(t *testing.T) {
	for name, delivered := range map[string]bool{"lost request": false, "lost reply": true} {
		t.Run(name, func(t *testing.T) {
			var lost atomic.Bool
			db, ctx := through(t, func(method rpc.MethodID, deliver func() error) error {
				if method != wire.Commit.ID || lost.Swap(true) {
					return deliver()
				}
				if delivered {
					_ = deliver()
				}
				return errLost
			}), bounded(t)
			ok(t, errOf(db.Update(ctx, func(tx *kv.Tx) error { return increment(ctx, tx, alice, zoe) })))
			holds(t, db, alice, "1")
			holds(t, db, zoe, "1")
		})
	}
}

func TestAnUnknownOutcomeIsNeverRerunOrDenied(t *testing.T) {
	for name, then := range map[string]func(context.CancelFunc, *kv.DB){
		"the node stays away": func(context.CancelFunc, *kv.DB) {},
		"the context ends":    func(cancel context.CancelFunc, _ *kv.DB) { cancel() },
		"the DB is closed":    func(_ context.CancelFunc, db *kv.DB) { _ = db.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			var away atomic.Bool
			var db *kv.DB
			db = through(t, func(method rpc.MethodID, deliver func() error) error {
				if away.Load() {
					return txn.NotSent.Errorf("away")
				}
				if err := deliver(); err != nil || method != wire.Commit.ID {
					return err
				}
				away.Store(true)
				then(cancel, db)
				return errLost
			})
			var id kv.TxID
			_, err := db.Update(ctx, func(tx *kv.Tx) error {
				if away.Load() {
					t.Error("the function ran again")
				}
				id = tx.ID()
				return increment(ctx, tx, alice, zoe)
			})
			is(t, err, kv.ErrCommitUnknown)
			if unknown, _ := errors.AsType[*kv.UnknownError](err); unknown == nil || unknown.ID != id {
				t.Fatalf("%v does not hold the id %s", err, id)
			}
			away.Store(false)
			if name != "the DB is closed" {
				ok(t, errOf(db.Resolve(bounded(t), id)))
				holds(t, db, zoe, "1")
			}
		})
	}
}

// A node that has lost a transaction, and its majority, cannot tell a reader
// how that transaction ended.
func TestAReadNeverHasAnUnknownOutcome(t *testing.T) {
	var failed atomic.Bool
	db, ctx := through(t, func(method rpc.MethodID, deliver func() error) error {
		if method == wire.Get.ID && !failed.Swap(true) {
			return txn.UnknownOutcome(txn.ID{}, errLost)
		}
		return deliver()
	}), bounded(t)
	ok(t, errOf(db.Update(ctx, func(tx *kv.Tx) error { return increment(ctx, tx, alice) })))
	holds(t, db, alice, "1")
}
