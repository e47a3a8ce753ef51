package jepsen_test

import (
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/internal/race"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/test/jepsen"
	"github.com/kvd-db/kvd/test/jepsen/history"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed of TestSimulation")
	seeds     = flag.Uint64("seeds", race.Pick[uint64](10, 2), "how many seeds TestSimulation runs")
	showLogs  = flag.Bool("logs", false, "show the logs of the simulated nodes")
)

// TestSimulation runs each seed in a process of its own. Simulations cannot share
// a process at the same time, and a panic then ends only the seed that caused it.
func TestSimulation(t *testing.T) {
	if *seeds == 1 {
		simulate(t, jepsen.Draw(*firstSeed, jepsen.SimulatedKinds()))
		return
	}
	var begun, ended, spent atomic.Int64
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for {
				n := uint64(begun.Add(1))
				if n > *seeds {
					return
				}
				seed := *firstSeed + n - 1
				t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
					spent.Add(int64(simulateInChild(t, seed)))
					ended.Add(1)
				})
			}
		})
	}
	workers.Wait()
	t.Logf("%d seeds took %v of processor time", ended.Load(), time.Duration(spent.Load()).Round(time.Second))
}

// simulateInChild returns the processor time that the seed took.
func simulateInChild(t *testing.T, seed uint64) time.Duration {
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestSimulation$", "-test.timeout=10m",
		"-seeds=1", fmt.Sprint("-seed=", seed), fmt.Sprint("-logs=", *showLogs))
	// One thread is the cheapest, but some races need two.
	threads := 1
	if seed%8 == 0 {
		threads = 2
	}
	child.Env = append(os.Environ(), "GOGC=400", fmt.Sprint("GOMAXPROCS=", threads))
	output, err := child.CombinedOutput()
	if child.ProcessState == nil {
		t.Fatal(err)
	}
	if err != nil {
		t.Errorf("%v; repeat with: make sim SEED=%d SEEDS=1\n%s", err, seed, output)
	}
	spent := child.ProcessState.UserTime() + child.ProcessState.SystemTime()
	t.Logf("it took %v of processor time", spent.Round(10*time.Millisecond))
	return spent
}

func simulate(t *testing.T, config jepsen.Config) {
	// This is printed at once, because a panic would lose the test's log.
	fmt.Printf("The world of seed %d:\n%v", config.Seed, config)
	var log io.Writer
	if *showLogs {
		log = os.Stdout
	}
	sim.EmptyPools()
	defer sim.EmptyPools()
	synctest.Test(t, func(t *testing.T) {
		cluster, err := jepsen.Simulate(t.Context(), config, log)
		if err != nil {
			t.Fatal(err)
		}
		defer func() {
			if err := cluster.Close(); err != nil {
				t.Error(err)
			}
		}()
		expectValid(t, cluster, config)
	})
}

func expectValid(t *testing.T, cluster jepsen.Cluster, config jepsen.Config) {
	t.Helper()
	run, err := jepsen.Run(t.Context(), cluster, config)
	if err != nil {
		t.Fatal(err)
	}
	var summary strings.Builder
	jepsen.Summarize(&summary, run)
	t.Logf("\n%s", &summary)
	if !run.Valid() {
		t.Error("the run is not valid")
	}
	faults := run.History.Faults()
	if !run.Valid() || *showLogs {
		for _, f := range faults {
			t.Logf("%v to %v: %s %s", f.Start.Round(time.Millisecond), f.End.Round(time.Millisecond), f.Kind, f.Detail)
		}
	}
	for _, kind := range nemesis.SimulatedKinds() {
		injected := slices.ContainsFunc(faults, func(f history.Fault) bool { return f.Kind == string(kind) })
		if config.EveryFault && run.Valid() && slices.Contains(config.Faults, kind) && !injected {
			t.Errorf("%s was never injected", kind)
		}
	}
}
