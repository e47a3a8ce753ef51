package faults

import (
	"context"
	"errors"
	"runtime"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/race"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/kv"
)

var scanMiB = race.Pick(64, 32)

// The bounds are those of docs/transactions.md, with a little for the commit.
// The holder uses node 3, which leads no shard.
func TestLocksDoNotOutliveTheirClient(t *testing.T) {
	hold := func(w *world, db *kv.DB) {
		tx, err := db.Begin(w.ctx)
		w.must(err)
		w.must(raise(w.ctx, tx))
	}
	for name, c := range map[string]struct {
		bound time.Duration
		leave func(*world, *kv.DB)
	}{
		"cancelled": {100 * time.Millisecond, func(w *world, db *kv.DB) {
			ctx, cancel := context.WithCancel(w.ctx)
			defer cancel()
			if _, err := db.Update(ctx, func(tx *kv.Tx) error { defer cancel(); return raise(ctx, tx) }); !errors.Is(err, context.Canceled) {
				w.Fatalf("got %v", err)
			}
		}},
		"panicked": {100 * time.Millisecond, func(w *world, db *kv.DB) {
			defer func() { _ = recover() }()
			_, _ = db.Update(w.ctx, func(tx *kv.Tx) error { w.must(raise(w.ctx, tx)); panic("a bug") })
		}},
		"dead": {7 * time.Second, func(w *world, db *kv.DB) {
			hold(w, db)
			w.Cut(sim.Clients, 3)
		}},
		"dead with its node": {3 * time.Second, func(w *world, db *kv.DB) {
			hold(w, db)
			w.Node(3).Crash()
		}},
	} {
		t.Run(name, func(t *testing.T) {
			virtual(t, twoShards(), func(w *world) {
				next := simtest.Open(w.T, w.Cluster, 1)
				c.leave(w, simtest.Open(w.T, w.Cluster, 3))
				w.must(errOf(w.tryIncrement(w.within(c.bound), next)))
				w.Heal()
				w.must(w.read(next))
			})
		})
	}
}

func liveHeap() int64 {
	sim.EmptyPools()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// The files are real ones here, since a simulated disk is itself on the heap.
func TestSlowScansTakeLittleMemory(t *testing.T) {
	const scanners, allowed = 4, 16 << 20
	n, err := node.Start(t.Context(), node.Config{Dir: t.TempDir(), Tuning: node.Tuning{Sizes: storage.Sizes{Cache: 4 << 20, Memtable: 2 << 20}}})
	w := &world{T: t, ctx: t.Context()}
	w.must(err)
	defer func() { w.must(n.Close()) }()
	w.db, err = kv.Open(w.ctx, []string{"local"}, client.With(func(s *client.Settings) { s.Dial = client.Local(n.Clients()) }))
	w.must(err)
	defer func() { w.must(w.db.Close()) }()
	w.addRows(scanMiB << 20 / rowBytes)

	// Each scan stops at its first row until the next one has ended.
	before := liveHeap()
	var growth int64
	var scan func(depth int)
	scan = func(depth int) {
		w.must(w.db.View(w.ctx, func(s *kv.Snapshot) error {
			return w.scanRows(s, func(row int) {
				if row == 0 && depth < scanners {
					scan(depth + 1)
				}
				if row%1024 == 1023 {
					growth = max(growth, liveHeap()-before)
				}
			})
		}))
	}
	scan(1)
	t.Logf("%d scans of %d MiB grew the heap by %d KiB", scanners, scanMiB, growth>>10)
	if growth > allowed {
		t.Errorf("that is more than %d KiB", allowed>>10)
	}
}
