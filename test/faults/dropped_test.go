package faults

import (
	"context"
	"iter"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// collectFor lets time pass while the garbage collector does all that it can.
func collectFor(d time.Duration) {
	for range d / time.Second {
		// Cleanups run outside the bubble, so they may take more than one round.
		runtime.GC()
		time.Sleep(time.Second)
	}
}

// lockCounters begins a transaction that has raised both counters.
func (w *world) lockCounters(options ...kv.TxOption) *kv.Tx {
	tx := w.begin(options...)
	w.must(raise(w.ctx, tx))
	return tx
}

func (w *world) commit(tx *kv.Tx) {
	w.Helper()
	w.must(errOf(tx.Commit(w.ctx)))
	w.acknowledged.Add(1)
}

func (w *world) listed() []wire.TxnStatus {
	list, err := w.clientOf(1).Transactions(w.ctx)
	w.must(err)
	return list.Transactions
}

func TestADroppedTransactionIsRolledBack(t *testing.T) {
	for name, options := range map[string][]kv.TxOption{"locking": nil, "optimistic": {kv.Optimistic()}} {
		t.Run(name, func(t *testing.T) {
			virtual(t, twoShards(), func(w *world) {
				w.lockCounters(options...)
				w.eventually("it is rolled back", func() bool {
					collectFor(time.Second)
					return len(w.listed()) == 0
				})
				w.increment(w.db)
				w.verify()
			})
		})
	}
}

func TestADroppedSnapshotLetsCollectionGoOn(t *testing.T) {
	config := twoShards()
	config.History = time.Second
	virtual(t, config, func(w *world) {
		w.increment(w.db)
		c := w.clientOf(1)
		dropped, err := c.Snapshot(w.ctx, 0)
		w.must(err)
		source := wire.Source{At: dropped.Timestamp()}
		node, err := w.Dial(w.ctx, w.Node(1).Address())
		w.must(err)
		defer node.Close()
		read := func() error {
			return errOf(wire.Get.Call(w.ctx, inCluster(node, c.Cluster()), &wire.GetRequest{Source: source, Keys: counters()}))
		}
		w.increment(w.db)
		time.Sleep(3 * wire.Lease)
		w.must(read())
		runtime.KeepAlive(dropped)
		w.eventually("its versions are collected", func() bool {
			collectFor(time.Second)
			time.Sleep(wire.Lease)
			return read() != nil
		})
		w.fails(read(), kv.ErrTooOld)
	})
}

func TestATransactionThatCanStillBeUsedIsKept(t *testing.T) {
	const long = 4 * wire.KeepAlivePeriod
	for name, use := range map[string]func(*world){
		"prepared": func(w *world) {
			tx := w.lockCounters(kv.IdleTimeout(time.Second))
			w.must(tx.Prepare(w.ctx))
			id := tx.ID()
			collectFor(long)
			w.must(errOf(w.db.CommitPrepared(w.ctx, id)))
			w.acknowledged.Add(1)
		},
		"through an iterator": func(w *world) {
			w.increment(w.db)
			var id kv.TxID
			scan := func() iter.Seq2[kv.Pair, error] {
				tx := w.begin()
				id = tx.ID()
				return tx.Scan(w.ctx, kv.Range{})
			}()
			collectFor(long)
			for _, err := range scan { // each shard is a page
				w.must(err)
				collectFor(long)
			}
			w.must(w.db.AbortPrepared(w.ctx, id))
		},
		"through a nested part": func(w *world) {
			var part *kv.Tx
			w.must(w.lockCounters().Nested(func(tx *kv.Tx) error {
				part = tx
				return nil
			}))
			collectFor(long)
			w.must(errOf(part.GetMany(w.ctx, [][]byte{[]byte("b"), []byte("y")})))
			w.must(w.db.AbortPrepared(w.ctx, part.ID()))
		},
		"by a call that waits": func(w *world) {
			older := w.lockCounters(kv.Optimistic())
			w.must(older.Prepare(w.ctx))
			committed := make(chan error)
			go func() {
				tx := w.begin(kv.IdleTimeout(time.Second))
				for _, key := range counters() {
					_ = tx.Add(key, 1)
				}
				committed <- errOf(tx.Commit(w.ctx))
			}()
			collectFor(long)
			w.commit(older)
			w.must(<-committed)
			w.acknowledged.Add(1)
		},
	} {
		t.Run(name, func(t *testing.T) {
			virtual(t, twoShards(), func(w *world) {
				use(w)
				w.verify()
			})
		})
	}
}

func TestTheIdleTimeOfAGoTransaction(t *testing.T) {
	virtual(t, twoShards(), func(w *world) {
		tx := w.lockCounters()
		for _, idle := range []time.Duration{20 * time.Second, 3 * time.Second} {
			w.must(errOf(tx.GetMany(w.ctx, counters())))
			time.Sleep(idle)
			if got := w.listed()[0].Idle; (got - idle).Abs() > time.Second/2 {
				w.Errorf("after %v it is listed as idle for %v", idle, got)
			}
		}
		w.commit(tx)
	})
}

func TestTheIdleTimeout(t *testing.T) {
	const limit = 3 * time.Second
	virtual(t, twoShards(), func(w *world) {
		w.fails(errOf(w.db.Begin(w.ctx, kv.IdleTimeout(-1))), kv.ErrInvalid)

		// Buffered writes and the rows of one page count as use.
		w.addRows(4)
		tx := w.lockCounters(kv.IdleTimeout(limit))
		for range 4 {
			time.Sleep(limit - time.Second)
			w.must(tx.Delete([]byte("b")))
		}
		for _, err := range tx.Scan(w.ctx, kv.Prefix([]byte("k"))) {
			w.must(err)
			time.Sleep(limit - time.Second)
		}
		w.commit(tx)

		tx = w.lockCounters(kv.IdleTimeout(limit))
		start := time.Now()
		w.increment(w.db)
		if waited := time.Since(start); waited < limit || waited > limit+2*wire.KeepAlivePeriod {
			w.Errorf("a rival waited %v for a transaction with a limit of %v", waited, limit)
		}
		_, err := tx.Commit(w.ctx)
		w.fails(err, kv.ErrAborted)
		if !strings.Contains(err.Error(), "idle for more than 3s") {
			w.Errorf("the error is %q", err)
		}

		runs := 0
		_, err = w.db.Update(w.ctx, func(tx *kv.Tx) error {
			runs++
			w.must(raise(w.ctx, tx))
			time.Sleep(2 * limit)
			return nil
		}, kv.IdleTimeout(limit))
		w.fails(err, kv.ErrAborted)
		if runs != 1 {
			w.Errorf("a function that idles ran %d times", runs)
		}
		w.verify()
	})
}

func inCluster(node rpc.Caller, cluster txn.ClusterID) rpc.Caller {
	return rpc.CallerFunc(func(ctx context.Context, req rpc.Request) ([]byte, error) {
		req.Cluster = cluster
		return node.Call(ctx, req)
	})
}
