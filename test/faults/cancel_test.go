package faults

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

func (w *world) begin(options ...kv.TxOption) *kv.Tx {
	w.Helper()
	tx, err := w.db.Begin(w.ctx, options...)
	w.must(err)
	return tx
}

func (w *world) fails(err, want error) {
	w.Helper()
	if !errors.Is(err, want) {
		w.Fatalf("got %v, want %v", err, want)
	}
}

func (w *world) clientOf(node txn.NodeID) *client.Client {
	c, err := w.Client(w.ctx, node)
	w.must(err)
	w.Cleanup(func() { _ = c.Close() })
	return c
}

func (w *world) locks() (count int) {
	status, err := w.Status(w.ctx)
	w.must(err)
	for _, s := range status.Shards {
		count += s.Load.Locks
	}
	return count
}

func TestACancelledReadEndsATransactionThatHasAnID(t *testing.T) {
	for name, req := range map[string]wire.BeginRequest{"locking": {}, "optimistic": {Optimistic: true}} {
		t.Run(name, func(t *testing.T) {
			virtual(t, twoShards(), func(w *world) {
				// Every kind of read waits for a prepared transaction.
				blocker := w.begin()
				w.must(raise(w.ctx, blocker))
				w.must(blocker.Prepare(w.ctx))
				home, other := w.clientOf(1), w.clientOf(3)
				for _, c := range []*client.Client{home, other} {
					id, err := home.Begin(w.ctx, req)
					w.must(err)
					_, err = c.Attach(id).Get(w.within(time.Second), counters(), false)
					w.fails(err, txn.Aborted)
					w.fails(err, context.DeadlineExceeded)
					w.fails(errOf(c.Attach(id).Commit(w.ctx)), txn.Aborted)
				}
				w.must(w.db.AbortPrepared(w.ctx, blocker.ID()))
				w.verify()
			})
		})
	}
}

func TestACommitFreesWhatACancelledReadLocked(t *testing.T) {
	virtual(t, twoShards(), func(w *world) {
		tx := w.begin(kv.KeepOpenOnCancel())
		w.must(errOf(tx.GetMany(w.ctx, counters()[:1])))
		lost := w.Intercept(sim.Match{Methods: []rpc.MethodID{shard.Get.ID}, Group: 2}, sim.DropReply)
		w.fails(errOf(tx.Get(w.within(100*time.Millisecond), counters()[1], kv.ForUpdate())), context.DeadlineExceeded)
		lost.Release()
		if n := w.locks(); n != 2 {
			w.Fatalf("%d keys are locked before the commit, want 2", n)
		}
		w.must(errOf(tx.Commit(w.ctx)))
		if n := w.locks(); n != 0 {
			w.Fatalf("%d keys are locked after the commit", n)
		}
	})
}

func TestACancelledReadWhoseWritesAreUnconfirmedAborts(t *testing.T) {
	virtual(t, twoShards(), func(w *world) {
		tx := w.begin(kv.KeepOpenOnCancel())
		w.must(tx.Add(counters()[0], 1))
		late := w.Intercept(sim.Match{Methods: []rpc.MethodID{wire.Get.ID}, From: sim.Clients}, sim.Hold)
		err := errOf(tx.Get(w.within(10*time.Millisecond), counters()[1]))
		w.fails(err, kv.ErrAborted)
		w.fails(err, context.DeadlineExceeded)
		late.Release()
		w.fails(errOf(tx.Commit(w.ctx)), kv.ErrAborted)
		w.verify()
	})
}

func TestACancelledCallBlamesNoNode(t *testing.T) {
	virtual(t, twoShards(), func(w *world) {
		blocker := w.begin()
		w.must(raise(w.ctx, blocker))
		w.must(blocker.Prepare(w.ctx))
		ctx, cancel := context.WithCancel(w.ctx)
		time.AfterFunc(time.Second, cancel)
		err := errOf(w.db.Get(ctx, counters()[0]))
		w.fails(err, context.Canceled)
		if !strings.Contains(err.Error(), "the call was cancelled") {
			w.Fatalf("the error is %q", err)
		}
	})
}

// The cancelled request carries no token, so it makes a new holder when it arrives.
// That must not pass for the holder that the transaction read under.
func TestALateCancelledReadDoesNotHideALostLock(t *testing.T) {
	virtual(t, twoShards(), func(w *world) {
		key := counters()[1:]
		older, tx := w.begin(), w.begin(kv.KeepOpenOnCancel())
		// This opens it at the other shard's leader, so that its next reads cross the network.
		w.must(errOf(tx.GetMany(w.ctx, counters()[:1])))
		late := w.Intercept(sim.Match{Methods: []rpc.MethodID{shard.Get.ID}, Times: 1}, sim.Hold)
		w.fails(errOf(tx.GetMany(w.within(100*time.Millisecond), key, kv.ForUpdate())), context.DeadlineExceeded)
		w.must(errOf(tx.GetMany(w.ctx, key)))

		w.must(older.Delete(key[0]))
		w.must(errOf(older.Commit(w.ctx)))
		w.eventually("only the first read's lock is left", func() bool { return w.locks() == 1 })
		late.Release()
		w.eventually("the late request takes its lock", func() bool { return w.locks() == 2 })

		w.must(tx.Put(key[0], []byte("stale")))
		w.fails(errOf(tx.Commit(w.ctx)), kv.ErrAborted)
		w.fails(errOf(w.db.Get(w.ctx, key[0])), kv.ErrNotFound)
	})
}
