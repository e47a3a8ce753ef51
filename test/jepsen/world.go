package jepsen

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/test/jepsen/workload"
)

// Draw returns the world of a seed: a cluster, its tuning, a load, and some of
// the offered faults. No single world finds every bug. Frequent flushes hide
// what a crash would take back, new writes cover up lost ones, and a storm of
// faults leaves no change of layout the time to reach its later steps.
//
// A seed keeps its world only for as long as the order of the draws stays the same.
func Draw(seed uint64, offered []nemesis.Kind) Config {
	random := rand.New(rand.NewPCG(seed, worldStream))
	c := Config{
		Seed:         seed,
		Nodes:        pick(random, []int{3, 3, 3, 3, 4, 5}),
		Replicas:     3,
		Shards:       pick(random, []int{1, 2, 2, 3, 4}),
		Coordinators: pick(random, []int{1, 1, 2}),
		Tuning:       drawTuning(random),
		Faults:       drawFaults(random, offered),
		PowerLoss:    oneIn(random, 2),
		Latency:      pick(random, []time.Duration{time.Millisecond, 4 * time.Millisecond, 4 * time.Millisecond, 15 * time.Millisecond}),
	}
	if c.Nodes == 5 && !oneIn(random, 3) {
		c.Replicas = 5
	}
	c.drawLoad(random)
	if !c.EveryFault && slices.Contains(offered, Chain) && oneIn(random, 3) {
		c.narrow(random, offered)
	}
	return c
}

// narrow makes a quiet world with little but chains of changes. A bug that takes
// several steps in a row is seldom met where other faults keep stopping them.
func (c *Config) narrow(random *rand.Rand, offered []nemesis.Kind) {
	c.Nodes, c.Replicas, c.Coordinators = 3, 3, 1
	c.Rate, c.Duration = 1+random.IntN(4), 20*time.Second
	c.Workloads = []string{"cold"}
	c.Rests, c.Insistent = false, false
	if !oneIn(random, 4) {
		c.Tuning = Tuning{CopyTime: pick(random, []time.Duration{500 * time.Millisecond, time.Second})}
	}
	c.Faults = []nemesis.Kind{Chain}
	if slices.Contains(offered, PartialEntry) && oneIn(random, 2) {
		c.Faults = append(c.Faults, PartialEntry, Move)
	}
}

// These constants keep apart the streams of random numbers that one seed gives.
const (
	clientStream uint64 = 2 + iota
	reshapeStream
	memberStream
	trapStream
	chainStream
	compareStream
	worldStream
)

func oneIn(random *rand.Rand, n int) bool { return random.IntN(n) == 0 }

// some keeps each element with the given chance.
func some[T any](random *rand.Rand, from []T, chance float64) []T {
	return slices.DeleteFunc(slices.Clone(from), func(T) bool { return random.Float64() >= chance })
}

// drawTuning leaves everything at its default in one world of four, and all but
// the copy rate in another.
func drawTuning(random *rand.Rand) Tuning {
	copyTime := pick(random, []time.Duration{300 * time.Millisecond, time.Second, 2 * time.Second})
	switch random.IntN(4) {
	case 0:
		return Tuning{}
	case 1:
		return Tuning{CopyTime: copyTime}
	}
	return Tuning{
		SnapshotBytes: pick(random, []int64{0, 2 << 10, 16 << 10, 16 << 10}),
		History:       pick(random, []time.Duration{0, shortHistory}),
		KeepOutcomes:  pick(random, []time.Duration{0, shortOutcomes}),
		CopyTime:      pick(random, []time.Duration{0, copyTime}),
		EagerBalancer: oneIn(random, 2),
		SmallEngines:  oneIn(random, 2),
	}
}

// drawFaults chooses the faults that change the layout apart from the others, so
// that some worlds have many of one sort and none of the other.
func drawFaults(random *rand.Rand, offered []nemesis.Kind) []nemesis.Kind {
	others, changes := divide(offered)
	for len(offered) > 0 {
		faults := some(random, others, pick(random, []float64{0, 0.15, 0.4, 1}))
		if !oneIn(random, 5) {
			faults = append(faults, some(random, changes, pick(random, []float64{0.2, 0.4, 0.7}))...)
			// These three find the most for what they cost.
			for _, kind := range []nemesis.Kind{Chain, Move, PartialEntry} {
				if slices.Contains(offered, kind) && !slices.Contains(faults, kind) && oneIn(random, 3) {
					faults = append(faults, kind)
				}
			}
		}
		if len(faults) > 0 && !idleFailpoint(faults) {
			return faults
		}
	}
	return nil
}

// drawLoad makes most worlds short and quiet, because those cost the least.
func (c *Config) drawLoad(random *rand.Rand) {
	hot := slices.DeleteFunc(workload.Names(), func(name string) bool { return name == "cold" })
	random.Shuffle(len(hot), func(i, k int) { hot[i], hot[k] = hot[k], hot[i] })
	switch n := random.IntN(100); {
	case n < 1: // idle, until outcomes expire and merged shards are dropped
		c.Rate, c.Duration, hot = 1, shortOutcomes+30*time.Second, nil
	case n < 45: // idle
		c.Rate, c.Duration, hot = 1+random.IntN(4), 15*time.Second, nil
	case n < 75: // light
		c.Rate, c.Duration, hot = 30, 12*time.Second, hot[:1+random.IntN(2)]
		c.Rests = oneIn(random, 2)
	case n < 99: // busy
		c.Rate, c.Duration, hot = 150, 8*time.Second, hot[:2+random.IntN(2)]
		c.Rests = oneIn(random, 3)
		c.Insistent = true
	default: // busy with every workload, until each fault has had its turn
		c.Rate, c.Duration = 240, 30*time.Second
		c.EveryFault, c.Insistent = true, true
	}
	c.Workloads = append(hot, "cold")
}
