package jepsen_test

import (
	"flag"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/race"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/test/jepsen"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/test/jepsen/workload"
)

var simulatedTime = race.Pick(30*time.Second, 10*time.Second)

var simulatedSeeds = race.Pick[uint64](2, 1)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed of TestSimulation")
	seeds     = flag.Uint64("seeds", simulatedSeeds, "how many seeds TestSimulation runs")
)

func TestSimulation(t *testing.T) {
	for i := range *seeds {
		seed := *firstSeed + i
		config := jepsen.Config{
			Seed: seed, Duration: simulatedTime, Nodes: 3, Rate: 240,
			Workloads: workload.Names(), Faults: nemesis.SimulatedKinds(), EveryFault: true, Insistent: true,
		}
		if seed%3 == 0 {
			config.Nodes = 5
		}
		if seed%4 != 1 {
			config.Faults = append(config.Faults, jepsen.LayoutKinds()...)
		}
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			simtest.Virtual(t, config.SimConfig(), func(t *testing.T, c *sim.Cluster) {
				if expectValid(t, jepsen.Simulate(c, seed), config); t.Failed() {
					t.Logf("repeat with: make sim SEED=%d SEEDS=1", seed)
				}
			})
		})
	}
}

// expectValid also demands that each kind of fault was injected.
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
	injected := make(map[nemesis.Kind]bool)
	for _, f := range run.History.Faults() {
		if injected[nemesis.Kind(f.Kind)] = true; !run.Valid() {
			t.Logf("%v to %v: %s %s", f.Start.Round(time.Millisecond), f.End.Round(time.Millisecond), f.Kind, f.Detail)
		}
	}
	if len(injected) < len(config.Faults) {
		t.Errorf("injected only %v", injected)
	}
}
