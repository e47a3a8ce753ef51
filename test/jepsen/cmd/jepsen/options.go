package main

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/test/jepsen"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/test/jepsen/netns"
	"github.com/kvd-db/kvd/test/jepsen/workload"
)

type options struct {
	// given holds the values of the flags, and changed says which of them replace what a seed draws.
	given   jepsen.Config
	changed func(flag string) bool
	offered []nemesis.Kind
	// seeds is the fewest runs to make, and minFaults the fewest faults in all of them.
	seeds, minFaults int
	// host.Dir is the parent of the run's own directory.
	host jepsen.Host
	// inside marks the second process of a run with namespaces.
	inside bool
}

func parse(args []string) (o options, err error) {
	c, flags := &o.given, pflag.NewFlagSet("jepsen", pflag.ContinueOnError)
	flags.Uint64Var(&c.Seed, "seed", 0, "the seed of the world, its faults and its operations (default: random)")
	flags.IntVar(&o.seeds, "seeds", 1, "how many seeds to run, one after another")
	flags.DurationVar(&c.Duration, "duration", time.Minute, "how long to inject faults")
	flags.IntVar(&c.Nodes, "nodes", 0, "the size of the cluster (default: drawn)")
	flags.IntVar(&c.Rate, "rate", 0, "the most operations to start in a second (default: drawn)")
	flags.IntVar(&o.minFaults, "min-faults", 0, "go on with further seeds until this many faults have been injected")
	flags.BoolVar(&c.EveryFault, "every-fault", false, "go on until each kind of fault has been injected")
	offered := jepsen.ProcessKinds()
	workloads := flags.String("workloads", "", "all, or some of "+jepsen.List(workload.Names())+" (default: drawn)")
	faults := flags.String("faults", "", "all, none, or some of "+jepsen.List(offered)+" (default: drawn)")
	journey := flags.Int("journey", 0, "in place of faults, grow from one node to five, split into `N` shards, replace nodes and merge back")
	raftStore := flags.String("raft-store", "", "shared or bolt (default: bolt for every third seed)")
	flags.BoolVar(&o.host.Namespaces, "netns", false, "partition with network namespaces and nftables, as root; delay is then left out")
	flags.StringVar(&o.host.Binary, "testnode", "bin/testnode", "the `PATH` of the testnode command")
	flags.StringVar(&o.host.Dir, "out", "out", "make the run's directory in `DIR`")
	flags.BoolVar(&o.inside, "inside", false, "")
	if err := flags.MarkHidden("inside"); err != nil {
		return o, err
	}
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	if flags.NArg() > 0 {
		return o, fmt.Errorf("%.64q is not a flag; see --help", flags.Arg(0))
	}
	if !flags.Changed("seed") {
		c.Seed = rand.Uint64N(1_000_000)
	}
	if c.RaftStore, err = storage.ParseRaftStore(*raftStore); err != nil {
		return o, err
	}
	o.changed = flags.Changed
	o.offered = slices.DeleteFunc(offered, func(k nemesis.Kind) bool { return o.host.Namespaces && k == nemesis.Delay })
	c.Workloads = choose(*workloads, workload.Names())
	c.Faults = choose(*faults, o.offered)
	if flags.Changed("journey") {
		if *journey < 2 || *journey > 256 {
			return o, fmt.Errorf("a journey to %d shards cannot be made; choose from 2 to 256", *journey)
		}
		c.JourneyShards = *journey
	}
	first := o.world(c.Seed)
	if err := first.Validate(o.offered); err != nil {
		return o, err
	}
	if o.seeds < 1 {
		return o, fmt.Errorf("the number of seeds is %d; it must be at least 1", o.seeds)
	}
	if o.minFaults < 0 || o.minFaults > 0 && len(first.Faults) == 0 {
		return o, fmt.Errorf("a minimum of %d faults cannot be met", o.minFaults)
	}
	if _, err := exec.LookPath(o.host.Binary); err != nil {
		return o, fmt.Errorf("%w; make jepsen builds it", err)
	}
	if o.host.Namespaces {
		return o, netns.Available()
	}
	return o, nil
}

// world returns what a seed draws, as far as the flags leave that open.
func (o options) world(seed uint64) jepsen.Config {
	c := jepsen.Draw(seed, o.offered)
	if o.given.JourneyShards > 0 {
		c = jepsen.Journey(seed, o.given.JourneyShards, journeyRate)
	}
	if o.changed("rate") {
		c.Rate = o.given.Rate
	}
	c.RaftStore = cmp.Or(o.given.RaftStore, raftStoreOf(seed))
	if c.JourneyShards > 0 {
		return c
	}
	c.Duration, c.EveryFault = o.given.Duration, o.given.EveryFault
	// These settings apply only to the simulation.
	c.Insistent = false
	c.PowerLoss = false
	c.Latency = 0
	c.Tuning.SmallEngines = false
	if o.changed("nodes") {
		c.Nodes = o.given.Nodes
	}
	if c.Nodes < c.Replicas {
		c.Replicas = 3
	}
	if o.changed("workloads") {
		c.Workloads = o.given.Workloads
	}
	if o.changed("faults") {
		c.Faults = o.given.Faults
	}
	return c
}

func raftStoreOf(seed uint64) storage.RaftStore {
	if seed%3 == 0 {
		return storage.BoltRaftStore
	}
	return storage.SharedRaftStore
}

const journeyRate = 200

func choose[T ~string](list string, all []T) (chosen []T) {
	switch list {
	case "all":
		return all
	case "none":
		return nil
	}
	for name := range strings.SplitSeq(list, ",") {
		chosen = append(chosen, T(strings.TrimSpace(name)))
	}
	return chosen
}

// command returns the make command that repeats a run.
func (o options) command(c jepsen.Config) string {
	if c.JourneyShards > 0 {
		return fmt.Sprintf("make journey SEED=%d SHARDS=%d RATE=%d RAFT_STORE=%s", c.Seed, c.JourneyShards, c.Rate, c.RaftStore)
	}
	text := fmt.Sprintf("make jepsen SEED=%d DURATION=%v NODES=%d RATE=%d WORKLOADS=%s FAULTS=%s RAFT_STORE=%s",
		c.Seed, c.Duration, c.Nodes, c.Rate, jepsen.List(c.Workloads), jepsen.List(c.Faults), c.RaftStore)
	if c.EveryFault {
		text += " EVERY_FAULT=true"
	}
	if o.host.Namespaces {
		text += " NETNS=true"
	}
	return text
}
