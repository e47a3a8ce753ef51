package faults

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
)

var full = flag.Bool("full", false, "run every case of the long lists")

// twoShards describes three nodes. Node 1 leads the first shard and the catalog,
// node 2 leads the second shard, and node 3 leads the coordinator.
func twoShards() sim.Config {
	return sim.Config{Seed: 1, Init: wire.InitRequest{SplitAt: [][]byte{[]byte("n")}}}
}

// world is a cluster with a counter on each shard, which rise together.
type world struct {
	*testing.T
	*sim.Cluster
	ctx context.Context
	db  *kv.DB
	// acknowledged counts the increments that were reported committed.
	acknowledged atomic.Int64
	rows         int
}

// enter runs fn on a cluster that has been started.
func enter(t *testing.T, c *sim.Cluster, fn func(*world)) {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	fn(&world{T: t, Cluster: c, ctx: ctx, db: simtest.Open(t, c)})
}

// virtual runs fn on a new cluster in virtual time.
func virtual(t *testing.T, config sim.Config, fn func(*world)) {
	simtest.Virtual(t, config, func(t *testing.T, c *sim.Cluster) { enter(t, c, fn) })
}

func (w *world) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func errOf[T any](_ T, err error) error { return err }

func (w *world) within(d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(w.ctx, d)
	w.Cleanup(cancel)
	return ctx
}

func (w *world) eventually(what string, holds func() bool) {
	w.Helper()
	for !holds() {
		if !tasks.Sleep(w.ctx, 50*time.Millisecond) {
			w.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (w *world) startAll() {
	w.Helper()
	for _, n := range w.Nodes() {
		w.must(n.Start(w.ctx))
	}
}

func counters() [][]byte { return [][]byte{[]byte("a"), []byte("z")} }

// raise adds one to both counters, under exclusive locks.
func raise(ctx context.Context, tx *kv.Tx) error {
	values, err := tx.GetMany(ctx, counters(), kv.ForUpdate())
	for i, value := range values {
		n, _ := strconv.Atoi(string(value)) // a missing counter is zero
		err = errors.Join(err, tx.Put(counters()[i], []byte(strconv.Itoa(n+1))))
	}
	return err
}

func (w *world) tryIncrement(ctx context.Context, db *kv.DB) (kv.Timestamp, error) {
	at, err := db.Update(ctx, func(tx *kv.Tx) error { return raise(ctx, tx) })
	if err == nil {
		w.acknowledged.Add(1)
	}
	return at, err
}

func (w *world) increment(db *kv.DB) kv.Timestamp {
	w.Helper()
	at, err := w.tryIncrement(w.ctx, db)
	w.must(err)
	return at
}

// load increments in the background until the function that it returns is called.
func (w *world) load(workers int, pause time.Duration) (stop func()) {
	running, cancel := context.WithCancel(w.ctx)
	var wg sync.WaitGroup
	for range workers {
		wg.Go(func() {
			for tasks.Sleep(running, pause) {
				if _, err := w.tryIncrement(w.ctx, w.db); err != nil {
					w.Error(err)
				}
			}
		})
	}
	stop = func() {
		cancel()
		wg.Wait()
	}
	w.Cleanup(stop)
	return stop
}

func (w *world) awaitProgress() {
	w.Helper()
	before := w.acknowledged.Load()
	w.eventually("commits go on", func() bool { return w.acknowledged.Load() >= before+3 })
}

const rowBytes = 16 << 10

func rowKey(i int) []byte { return fmt.Appendf(nil, "k%06d", i) }

// rowValue does not compress, so rows take their size in the files.
func rowValue(i int) []byte {
	value := make([]byte, rowBytes)
	_, _ = rand.NewChaCha8([32]byte{byte(i), byte(i >> 8)}).Read(value) // it cannot fail
	return value
}

// addRows writes n more rows to the first shard, 16 to a transaction.
func (w *world) addRows(n int) {
	w.Helper()
	for end := w.rows + n; w.rows < end; w.rows = min(w.rows+16, end) {
		w.must(errOf(w.db.Update(w.ctx, func(tx *kv.Tx) (err error) {
			for i := w.rows; i < min(w.rows+16, end); i++ {
				err = errors.Join(err, tx.Put(rowKey(i), rowValue(i)))
			}
			return err
		})))
	}
}

// read reads everything in a snapshot, and returns any error of the read. If it finds
// anything but what was acknowledged, the test fails.
func (w *world) read(db *kv.DB) error {
	return db.View(w.ctx, func(s *kv.Snapshot) error {
		values, err := s.GetMany(w.ctx, counters())
		for i, value := range values {
			if n, _ := strconv.ParseInt(string(value), 10, 64); n != w.acknowledged.Load() {
				w.Fatalf("%s is %q after %d increments", counters()[i], value, w.acknowledged.Load())
			}
		}
		return errors.Join(err, w.scanRows(s, func(int) {}))
	})
}

func (w *world) scanRows(s *kv.Snapshot, each func(row int)) error {
	i := 0
	for row, err := range s.Scan(w.ctx, kv.Prefix([]byte("k"))) {
		if err != nil {
			return err
		}
		if !bytes.Equal(row.Key, rowKey(i)) || !bytes.Equal(row.Value, rowValue(i)) {
			w.Fatalf("row %d, with key %q, is not what was written", i, row.Key)
		}
		each(i)
		i++
	}
	if i != w.rows {
		w.Fatalf("found %d rows of %d", i, w.rows)
	}
	return nil
}

// verify requires the acknowledged data, no leftovers, and replicas that are alike.
func (w *world) verify() {
	w.Helper()
	w.must(w.read(w.db))
	w.must(w.AwaitQuiet(w.ctx))
	w.must(w.Check(w.ctx))
}

// sample is t.Run for a long list of cases, of which a fixed few run without -full.
func sample(t *testing.T, name string, fn func(*testing.T)) {
	if *full || crc32.ChecksumIEEE([]byte(name))>>1%3 == 0 {
		t.Run(name, fn)
	}
}
