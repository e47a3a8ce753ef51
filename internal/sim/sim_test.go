package sim_test

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
)

func twoShards() sim.Config {
	return sim.Config{Seed: 1, Init: wire.InitRequest{SplitAt: [][]byte{[]byte("n")}}}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func counters() [][]byte { return [][]byte{[]byte("a"), []byte("z")} }

// increment raises a counter on each shard.
func increment(ctx context.Context, db *kv.DB) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	_, err := db.Update(ctx, func(tx *kv.Tx) error {
		values, err := tx.GetMany(ctx, counters(), kv.ForUpdate())
		for i, value := range values {
			n, _ := strconv.Atoi(string(value))
			err = errors.Join(err, tx.Put(counters()[i], []byte(strconv.Itoa(n+1))))
		}
		return err
	})
	return err
}

func expect(t *testing.T, c *sim.Cluster, db *kv.DB, want int) {
	t.Helper()
	for _, key := range counters() {
		if got, err := db.Get(t.Context(), key); err != nil || string(got) != strconv.Itoa(want) {
			t.Fatalf("%s = %q, %v; want %d", key, got, err, want)
		}
	}
	must(t, c.AwaitQuiet(t.Context()))
	must(t, c.Check(t.Context()))
}

func TestCommitsGoOnUnderEachFault(t *testing.T) {
	for name, fault := range map[string]func(*sim.Cluster){
		"crash":       func(c *sim.Cluster) { c.Node(1).Crash() },
		"torn crash":  func(c *sim.Cluster) { c.Node(1).CrashKeeping(50) },
		"freeze":      func(c *sim.Cluster) { c.Node(1).Freeze() },
		"strand":      func(c *sim.Cluster) { c.Node(1).Strand() },
		"isolate":     func(c *sim.Cluster) { c.Isolate(1) },
		"one way":     func(c *sim.Cluster) { c.Cut(1, 2) },
		"clock":       func(c *sim.Cluster) { c.Node(1).SetClock(8 * time.Hour) },
		"connections": (*sim.Cluster).BreakConnections,
		"failpoint":   func(c *sim.Cluster) { c.CrashAt(failpoint.CoordinatorAfterDecide, 0) },
	} {
		t.Run(name, func(t *testing.T) {
			simtest.Virtual(t, twoShards(), func(t *testing.T, c *sim.Cluster) {
				db := simtest.Open(t, c)
				must(t, increment(t.Context(), db))
				fault(c)
				must(t, increment(t.Context(), db))
				c.Heal()
				for _, n := range c.Nodes() {
					n.Thaw()
					must(t, n.Start(t.Context()))
				}
				expect(t, c, db, 2)
			})
		})
	}
}

func TestCountersRiseOnceOnANoisyNetwork(t *testing.T) {
	simtest.Virtual(t, twoShards(), func(t *testing.T, c *sim.Cluster) {
		db := simtest.Open(t, c)
		c.SetNoise(sim.Noise{Drop: 0.01, Double: 0.2, Delay: 5 * time.Millisecond, Clients: true})
		const workers, each = 4, 15
		var wg sync.WaitGroup
		for range workers {
			wg.Go(func() {
				for range each {
					if err := increment(t.Context(), db); err != nil {
						t.Error(err)
					}
				}
			})
		}
		wg.Wait()
		c.SetNoise(sim.Noise{})
		expect(t, c, db, workers*each)
	})
}

func TestPowerLossKeepsOnlyWhatWasSynced(t *testing.T) {
	simtest.Virtual(t, twoShards(), func(t *testing.T, c *sim.Cluster) {
		db := simtest.Open(t, c)
		must(t, increment(t.Context(), db))
		must(t, c.Node(1).Files().MkdirAll("/unsynced", 0o700))
		for _, n := range c.Nodes() {
			n.Crash()
		}
		if _, err := c.Node(1).Files().Stat("/unsynced"); err == nil {
			t.Error("a directory that was never synced survived")
		}
		for _, n := range c.Nodes() {
			must(t, n.Start(t.Context()))
		}
		expect(t, c, db, 1)
	})
}

func TestAFullDiskRefusesPuts(t *testing.T) {
	simtest.Virtual(t, twoShards(), func(t *testing.T, c *sim.Cluster) {
		db := simtest.Open(t, c)
		c.Node(2).Fill(true)
		time.Sleep(time.Second)
		if err := increment(t.Context(), db); !errors.Is(err, kv.ErrUnavailable) {
			t.Fatalf("got %v", err)
		}
		c.Node(2).Fill(false)
		time.Sleep(time.Second)
		must(t, increment(t.Context(), db))
		expect(t, c, db, 1)
	})
}

func TestAStalledDiskLosesTheLeadInRealTime(t *testing.T) {
	c := simtest.Start(t, twoShards())
	db := simtest.Open(t, c, 2, 3)
	c.Node(1).Stall(true)
	must(t, increment(t.Context(), db))
	_, err := c.Leader(t.Context(), 1, 1)
	must(t, err)
	c.Node(1).Stall(false)
	must(t, c.Node(2).Stop(t.Context()))
	expect(t, c, db, 1)
}
