package jepsen

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/balancer"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/test/jepsen/workload"
)

// Config describes a run. Draw makes one from a seed.
type Config struct {
	Seed     uint64
	Duration time.Duration
	// The cluster is founded with these numbers. Shards is from 1 to 4.
	Nodes, Replicas, Shards, Coordinators int
	Tuning                                Tuning
	// RaftStore applies only to real processes. Empty means the default.
	RaftStore storage.RaftStore
	// Workloads run side by side, on keys of their own.
	Workloads []string
	Faults    []nemesis.Kind
	// Rate bounds the operations started in a second, by all clients together.
	Rate int
	// Rests has the clients do nothing for half of the run, in three periods.
	Rests bool
	// EveryFault suits a short run on a machine of any speed. It goes on past
	// Duration until each kind has been injected, and lets every workload
	// commit before each round.
	EveryFault bool
	// Insistent clients go on asking their node while earlier operations hang.
	// They meet more stale leaders, but can swamp a cluster in real time.
	Insistent bool
	// PowerLoss makes a simulated kill lose unsynced writes, which SIGKILL keeps.
	PowerLoss bool
	// Latency bounds the time of a simulated message. Without any, a commit would
	// take no virtual time, and no fault could fall inside one.
	Latency time.Duration
	// JourneyShards is set by Journey.
	JourneyShards int
}

// Tuning is how the nodes' settings differ from the defaults. The zero value
// changes none.
type Tuning struct {
	SnapshotBytes         int64
	History, KeepOutcomes time.Duration
	// CopyTime slows the copy rate, so that all of a run's data takes about this long.
	CopyTime time.Duration
	// EagerBalancer lowers the balancer's thresholds to what the run will reach.
	EagerBalancer bool
	// SmallEngines shrinks the caches and memtables of simulated nodes.
	SmallEngines bool
}

// With these periods, versions are collected and merged shards are dropped during a run.
const (
	shortHistory  = 5 * time.Second
	shortOutcomes = 2 * time.Minute
)

// FastTuning returns the tuning under which logs are cut, followers need snapshots,
// versions are collected and the balancer acts, all within seconds.
func FastTuning() Tuning {
	return Tuning{SnapshotBytes: 16 << 10, History: shortHistory, KeepOutcomes: shortOutcomes, EagerBalancer: true, SmallEngines: true}
}

func (c Config) journey() bool { return c.JourneyShards > 0 }

// divide separates the nemesis's faults from the operator's.
func divide(faults []nemesis.Kind) (others, changes []nemesis.Kind) {
	for _, kind := range faults {
		if slices.Contains(operatorKinds(), kind) {
			changes = append(changes, kind)
		} else {
			others = append(others, kind)
		}
	}
	return others, changes
}

// changes returns the faults that are the operator's, and not the nemesis's.
func (c Config) changes() []nemesis.Kind {
	_, changes := divide(c.Faults)
	return changes
}

// changesLayout reports whether any of the faults does more than set a trap.
func changesLayout(faults []nemesis.Kind) bool {
	_, changes := divide(faults)
	return slices.ContainsFunc(changes, func(k nemesis.Kind) bool { return k != Failpoint && k != PartialEntry })
}

// idleFailpoint reports whether the faults include a trap that nothing would spring.
func idleFailpoint(faults []nemesis.Kind) bool {
	return slices.Contains(faults, Failpoint) && !changesLayout(faults)
}

// machines counts the nodes and the spares.
func (c Config) machines() int {
	switch {
	case c.journey():
		return journeyMachines
	case changesLayout(c.Faults):
		return c.Nodes + 1
	default:
		return c.Nodes
	}
}

// operations is the most that the run may start within its duration.
func (c Config) operations() int64 { return int64(c.Duration.Seconds()) * int64(c.Rate) }

// balance returns the balancer's thresholds.
func (c Config) balance() balancer.Settings {
	b := balancer.Settings{DeadAfter: node.DefaultDeadAfter, SplitBytes: node.DefaultSplitBytes, SplitRate: node.DefaultSplitRate}
	if c.Tuning.EagerBalancer || c.journey() || slices.Contains(c.Faults, Lose) {
		b.DeadAfter = 3 * time.Second
	}
	if c.Tuning.EagerBalancer {
		// The size grows with the data, so that a long run gets no more shards than a short one.
		b.SplitBytes = uint64(max(64<<10, c.operations()/2))
		b.SplitRate = float64(max(c.Rate/4, 40))
		b.Sustain = 500 * time.Millisecond
	}
	return b
}

// copyRate returns the bytes a second at which a node sends snapshots.
func (c Config) copyRate() int64 {
	if c.Tuning.CopyTime == 0 {
		return node.DefaultCopyRate
	}
	const firstBytes, bytesPerOperation = 2 << 10, 30
	return int64(float64(firstBytes+bytesPerOperation*c.operations()) / c.Tuning.CopyTime.Seconds())
}

// minCommits is how many writes each workload must have had acknowledged. A run
// that starts few operations may lose them all to faults.
func (c Config) minCommits() int {
	const full = 10
	if c.EveryFault {
		return min(full, writesPerRound*len(c.Faults))
	}
	return min(full, int(c.operations())/len(c.Workloads)/1000)
}

// pinnedCallers is how many callers of each workload take turns on a pinned DB.
func (c Config) pinnedCallers() int {
	if c.Insistent {
		return 6
	}
	return 1
}

// Validate checks the settings against the faults that the cluster offers.
func (c Config) Validate(offered []nemesis.Kind) error {
	switch {
	case c.Duration < time.Second || c.Duration > 24*time.Hour:
		return fmt.Errorf("the duration is %v; it must be from 1s to 24h", c.Duration)
	case !c.journey() && (c.Nodes < 3 || c.Nodes > 9):
		return fmt.Errorf("the number of nodes is %d; it must be from 3 to 9", c.Nodes)
	case c.Rate < 1 || c.Rate > 1_000_000:
		return fmt.Errorf("the rate is %d; it must be from 1 to 1000000 operations a second", c.Rate)
	case idleFailpoint(c.Faults):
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

func (c Config) layout() wire.InitRequest {
	if c.journey() {
		return wire.InitRequest{}
	}
	return wire.InitRequest{SplitAt: workload.SplitKeys()[:c.Shards-1], Replicas: c.Replicas, Coordinators: c.Coordinators}
}

// String describes the world of a run, with one setting on each line.
func (c Config) String() string {
	var text strings.Builder
	for _, s := range settings(c) {
		fmt.Fprintf(&text, "%-10s %s\n", s.Name, s.Value)
	}
	return text.String()
}
