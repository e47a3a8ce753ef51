package faults

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/kv"
)

func TestExcessLoadIsRefusedWhileOpenTransactionsGoOn(t *testing.T) {
	simtest.Virtual(t, sim.Config{Nodes: 1}, func(t *testing.T, c *sim.Cluster) {
		ctx, db, key := t.Context(), simtest.Open(t, c), []byte("hot")
		holder, err := db.Begin(ctx)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := holder.Get(ctx, key, kv.ForUpdate()); !errors.Is(err, kv.ErrNotFound) {
			t.Fatal(err)
		}
		var waiters sync.WaitGroup
		for range 1024 {
			waiters.Go(func() {
				if _, err := db.Put(ctx, key, nil); err != nil {
					t.Error(err)
				}
			})
		}
		synctest.Wait()
		limited, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
		defer cancel()
		if _, err := db.Put(limited, []byte("excess"), nil); !errors.Is(err, kv.ErrUnavailable) {
			t.Errorf("the excess put got %v, want ErrUnavailable", err)
		}
		if _, err := db.Get(ctx, []byte("excess")); !errors.Is(err, kv.ErrNotFound) {
			t.Errorf("reading the refused key gave %v", err)
		}
		limited, cancel = context.WithTimeout(ctx, 2*time.Second)
		defer cancel()
		if _, err := db.Put(limited, []byte("other"), nil); err != nil {
			t.Errorf("requests that only wait for a lock shut another key out: %v", err)
		}
		if _, err := holder.Commit(ctx); err != nil {
			t.Error(err)
		}
		waiters.Wait()
	})
}
