package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/kvd-db/kvd/test/jepsen"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/test/jepsen/netns"
	"github.com/kvd-db/kvd/test/jepsen/workload"
)

type options struct {
	config jepsen.Config
	// host.Dir is the parent of the run's own directory.
	host jepsen.Host
	// inside marks the second process of a run with namespaces.
	inside bool
}

func parse(args []string) (o options, err error) {
	c, flags := &o.config, pflag.NewFlagSet("jepsen", pflag.ContinueOnError)
	flags.Uint64Var(&c.Seed, "seed", 0, "the seed of the faults and operations (default: random)")
	flags.DurationVar(&c.Duration, "duration", time.Minute, "how long to inject faults")
	flags.IntVar(&c.Nodes, "nodes", 3, "the size of the cluster")
	flags.IntVar(&c.Rate, "rate", 600, "the most operations to start in a second")
	flags.IntVar(&c.MinFaults, "min-faults", 0, "fail if fewer faults were injected")
	flags.BoolVar(&c.EveryFault, "every-fault", false, "go on until each kind of fault has been injected")
	offered := append(nemesis.Kinds(), jepsen.LayoutKinds()...)
	workloads := flags.String("workloads", "all", "all, or some of "+jepsen.List(workload.Names()))
	faults := flags.String("faults", "all", "all, none, or some of "+jepsen.List(offered))
	journey := flags.Int("journey", 0, "in place of faults, grow from one node to five, split into `N` shards, replace nodes and merge back")
	flags.BoolVar(&o.host.Namespaces, "netns", false, "partition with network namespaces and nftables, as root; delay is then left out")
	flags.StringVar(&o.host.Binary, "testnode", "bin/testnode", "the `PATH` of the testnode command")
	flags.StringVar(&o.host.Dir, "out", "out", "make the run's directory in `DIR`")
	flags.BoolVar(&o.inside, "inside", false, "")
	if err := errors.Join(flags.MarkHidden("inside"), flags.Parse(args)); err != nil {
		return o, err
	}
	if flags.NArg() > 0 {
		return o, fmt.Errorf("%.64q is not a flag; see --help", flags.Arg(0))
	}
	if !flags.Changed("seed") {
		c.Seed = rand.Uint64N(1_000_000)
	}
	offered = slices.DeleteFunc(offered, func(k nemesis.Kind) bool { return o.host.Namespaces && k == nemesis.Delay })
	c.Workloads, c.Faults = choose(*workloads, workload.Names()), choose(*faults, offered)
	if flags.Changed("journey") {
		if *journey < 2 || *journey > 256 {
			return o, fmt.Errorf("a journey to %d shards cannot be made; choose from 2 to 256", *journey)
		}
		*c = jepsen.Journey(c.Seed, *journey, c.Rate)
	}
	if err := c.Validate(offered); err != nil {
		return o, err
	}
	if _, err := exec.LookPath(o.host.Binary); err != nil {
		return o, fmt.Errorf("%w; make jepsen builds it", err)
	}
	if o.host.Namespaces {
		return o, netns.Available()
	}
	return o, nil
}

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

// command repeats the run.
func (o options) command() string {
	c := o.config
	if c.JourneyShards > 0 {
		return fmt.Sprintf("make journey SEED=%d SHARDS=%d RATE=%d", c.Seed, c.JourneyShards, c.Rate)
	}
	text := fmt.Sprintf("make jepsen SEED=%d DURATION=%v NODES=%d RATE=%d WORKLOADS=%s FAULTS=%s",
		c.Seed, c.Duration, c.Nodes, c.Rate, jepsen.List(c.Workloads), jepsen.List(c.Faults))
	if c.MinFaults > 0 {
		text += fmt.Sprint(" MIN_FAULTS=", c.MinFaults)
	}
	if c.EveryFault {
		text += " EVERY_FAULT=true"
	}
	if o.host.Namespaces {
		text += " NETNS=true"
	}
	return text
}
