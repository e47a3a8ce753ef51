package faults

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/kv"
)

// Virtual time stands still unless every goroutine waits, so a transaction that
// is bundled behind a waiter for a lock reaches its deadline.
func TestAWaitForALockHoldsUpNoBundle(t *testing.T) {
	for name, read := range map[string]bool{"reads": true, "seals": false} {
		t.Run(name, func(t *testing.T) {
			simtest.Virtual(t, twoShards(), func(t *testing.T, c *sim.Cluster) {
				ctx, db := t.Context(), simtest.Open(t, c)
				update := func(ctx context.Context, left string, i int) error {
					keys := [][]byte{[]byte(left), fmt.Appendf(nil, "z%d", i)}
					_, err := db.Update(ctx, func(tx *kv.Tx) (err error) {
						if read {
							_, err = tx.GetMany(ctx, keys, kv.ForUpdate())
						}
						return errors.Join(err, tx.Put(keys[0], nil), tx.Put(keys[1], nil))
					})
					return err
				}
				warmErr := update(ctx, "hot", 0)
				holder, err := db.Begin(ctx)
				if err == nil {
					_, err = holder.Get(ctx, []byte("hot"), kv.ForUpdate())
				}
				if err := errors.Join(warmErr, err); err != nil {
					t.Fatal(err)
				}
				time.Sleep(time.Second) // so that the holder is the oldest
				limited, cancel := context.WithTimeout(ctx, 2*time.Second)
				defer cancel()
				waiting, abandon := context.WithCancel(ctx)
				defer abandon()
				var waiters, others sync.WaitGroup
				for i := range 64 {
					group, ctx, left := &others, limited, fmt.Sprint("cold", i)
					if i%2 == 0 {
						group, ctx, left = &waiters, waiting, "hot"
					}
					group.Go(func() {
						if err := update(ctx, left, i); err != nil {
							t.Errorf("updating %s: %v", left, err)
						}
					})
				}
				others.Wait()
				if t.Failed() {
					abandon() // they may hold each other up for ever, and hide the failure in a timeout
				}
				synctest.Wait()
				if _, err := holder.Commit(ctx); err != nil {
					t.Error(err)
				}
				waiters.Wait()
			})
		})
	}
}

func TestARequestThatItsReleaseOvertookTakesNoLock(t *testing.T) {
	virtual(t, twoShards(), func(w *world) {
		w.increment(w.db)
		trap := w.PauseAt(failpoint.ShardBeforeSeal, 2)
		_, err := w.db.Update(w.within(500*time.Millisecond), func(tx *kv.Tx) error {
			return errors.Join(tx.Put(counters()[0], nil), tx.Put(counters()[1], nil))
		})
		if !errors.Is(err, kv.ErrAborted) {
			w.Fatalf("a commit that was cancelled before its seal gave %v", err)
		}
		trap.Release()
		synctest.Wait()
		status, err := w.Status(w.ctx)
		w.must(err)
		if status.Shards[1].Load.Locks != 0 {
			w.Errorf("the late seal left %d locks", status.Shards[1].Load.Locks)
		}
	})
}
