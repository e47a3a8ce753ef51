package jepsen

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/kvd-db/kvd/internal/balancer"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/test/jepsen/workload"
)

// Config describes a run.
type Config struct {
	Seed     uint64
	Duration time.Duration
	Nodes    int
	// Workloads run side by side, on keys of their own.
	Workloads []string
	Faults    []nemesis.Kind
	// Rate bounds the operations started in a second, by all clients together.
	Rate int
	// MinFaults fails a run that injected fewer.
	MinFaults int
	// EveryFault suits a short run on a machine of any speed. It goes on past
	// Duration until each kind has been injected, and lets every workload
	// commit before each round.
	EveryFault bool
	// Insistent clients go on asking their node while earlier operations hang.
	// They meet more stale leaders, but can swamp a cluster in real time.
	Insistent bool
	// JourneyShards is set by Journey.
	JourneyShards int
}

func (c Config) journey() bool { return c.JourneyShards > 0 }

// changes returns the faults that are the operator's, and not the nemesis's.
func (c Config) changes() []nemesis.Kind {
	return slices.DeleteFunc(slices.Clone(c.Faults), func(k nemesis.Kind) bool { return !slices.Contains(LayoutKinds(), k) })
}

// machines counts the nodes and the spares.
func (c Config) machines() int {
	if c.journey() {
		return journeyMachines
	}
	return c.Nodes + min(len(c.changes()), 1)
}

// balance returns thresholds that the run will reach, or nil if its layout is to stay.
func (c Config) balance() *balancer.Settings {
	if c.machines() == c.Nodes {
		return nil
	}
	b := &balancer.Settings{DeadAfter: 3 * time.Second, SplitBytes: node.DefaultSplitBytes, SplitRate: node.DefaultSplitRate, Sustain: 30 * time.Second}
	if !c.journey() {
		// The size grows with the data, so that a long run gets no more shards than a short one.
		b.SplitBytes = max(64<<10, uint64(c.Duration.Seconds())*uint64(c.Rate)/2)
		b.SplitRate, b.Sustain = float64(max(c.Rate/4, 1)), 500*time.Millisecond
	}
	return b
}

// pinnedCallers is how many callers of each workload take turns on a pinned DB.
func (c Config) pinnedCallers() int {
	if c.Insistent {
		return 6
	}
	return 1
}

// These are small, so that logs are cut, followers need snapshots, and
// versions are collected, all within seconds.
const (
	snapshotBytes = 16 << 10
	keptHistory   = 5 * time.Second
)

// Validate checks the settings against the faults that the cluster offers.
func (c Config) Validate(offered []nemesis.Kind) error {
	switch {
	case c.Duration < time.Second || c.Duration > 24*time.Hour:
		return fmt.Errorf("the duration is %v; it must be from 1s to 24h", c.Duration)
	case !c.journey() && (c.Nodes < 3 || c.Nodes > 9):
		return fmt.Errorf("the number of nodes is %d; it must be from 3 to 9", c.Nodes)
	case c.Rate < 1 || c.Rate > 1_000_000:
		return fmt.Errorf("the rate is %d; it must be from 1 to 1000000 operations a second", c.Rate)
	case c.MinFaults < 0 || c.MinFaults > 0 && len(c.Faults) == 0:
		return fmt.Errorf("a minimum of %d faults cannot be met", c.MinFaults)
	case slices.Equal(c.changes(), []nemesis.Kind{Failpoint}):
		return errors.New("the fault failpoint needs another that changes the layout")
	case len(c.Workloads) == 0:
		return errors.New("a run needs at least one workload")
	}
	return errors.Join(checkChoice("workload", c.Workloads, workload.Names()), checkChoice("fault", c.Faults, offered))
}

func checkChoice[T ~string](what string, chosen, offered []T) error {
	for i, name := range chosen {
		if !slices.Contains(offered, name) {
			return fmt.Errorf("there is no %s %.64q here; choose from %s", what, name, List(offered))
		}
		if slices.Contains(chosen[:i], name) {
			return fmt.Errorf("the %s %s is listed twice", what, name)
		}
	}
	return nil
}

// List spells names as a command line takes them.
func List[T ~string](names []T) string {
	if len(names) == 0 {
		return "none"
	}
	words := make([]string, len(names))
	for i, name := range names {
		words[i] = string(name)
	}
	return strings.Join(words, ",")
}

const coordinators = 2

// layout gives a large cluster five replicas of each group on odd seeds.
func (c Config) layout() wire.InitRequest {
	if c.journey() {
		return wire.InitRequest{}
	}
	layout := wire.InitRequest{SplitAt: workload.SplitKeys(), Replicas: 3, Coordinators: coordinators}
	if c.Nodes >= 5 && c.Seed%2 == 1 {
		layout.Replicas = 5
	}
	return layout
}

// keepOutcomes lets the end of a run resolve an outcome from its start. But
// a shard that is merged away stays that long, so merges need a shorter time.
func (c Config) keepOutcomes() time.Duration {
	if len(c.changes()) > 0 {
		return 2 * time.Minute
	}
	return c.Duration + 10*time.Minute
}
