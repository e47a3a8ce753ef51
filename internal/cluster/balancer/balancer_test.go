package balancer

import (
	"flag"
	"fmt"
	"slices"
	"testing"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/race"
	"github.com/kvd-db/kvd/txn"
)

var full = flag.Bool("full", false, "simulate 10,000 shards, and 2,000 random clusters")

func sized(underRace, usual, large int) int {
	if *full {
		return large
	} else if race.Enabled {
		return underRace
	}
	return usual
}

// reshard changes every nth shard.
func (w *world) reshard(first, last, nth int, to ShardView) {
	for i := first; i < last; i += nth {
		w.Shards[w.Topology.Shards[i].ID] = to
	}
}

func TestAHundredNodesInUnevenZones(t *testing.T) {
	shards := sized(200, 1000, 10_000)
	w := newWorld(t, 1, 3, shards, "a", "b", "c")
	each := func(first, last txn.NodeID, do func(txn.NodeID)) {
		for id := first; id <= last; id++ {
			do(id)
		}
	}
	for _, phase := range []struct {
		name   string
		change func()
	}{
		{"3 nodes grow to 100", func() { w.join("a", 44); w.join("b", 29); w.join("c", 14); w.join("d", 10) }},
		{"5 die", func() { each(10, 14, w.stop) }},
		{"they return", func() { each(10, 14, w.start) }},
		{"the first 3 are removed", func() { each(1, 3, func(id txn.NodeID) { w.Topology.Node(id).State = catalog.Removing }) }},
		{"shards grow, heat up and empty", func() {
			w.reshard(0, shards/2, 100, ShardView{Bytes: 3 * splitBytes})
			w.reshard(1, 3, 1, ShardView{Bytes: splitBytes / 2, Rate: 15 * splitRate})
			w.reshard(shards-shards/50, shards, 1, ShardView{})
		}},
		{"a zone dies", func() { each(91, 100, w.stop) }},
	} {
		phase.change()
		rounds := w.runToRest(shards + 100)
		replicas, leaders := w.audit()
		t.Logf("%s: %d rounds, %v; replicas %v, leaders %v, %d shards", phase.name, rounds, w.taken, replicas, leaders, len(w.Topology.Shards))
		if leaders.most > leaders.least+3 {
			t.Errorf("%s: the nodes lead %v groups", phase.name, leaders)
		}
	}
	t.Logf("the slowest plan took %v", w.slowest)
}

func TestRandomClustersComeToRest(t *testing.T) {
	for seed := range uint64(sized(20, 150, 2000)) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			w := newWorld(t, seed, []int{1, 2, 3, 3, 3, 5}[seed%6], 1+int(seed%23), "z0")
			zone := func() string { return fmt.Sprint("z", w.random.Uint64N(1+seed%5)) }
			for range 40 {
				w.disturb(zone())
				for range w.random.IntN(6) {
					w.step()
				}
			}
			w.runToRest(300) // even with groups that have no majority
			clear(w.Nodes)
			for range w.Topology.Replicas {
				w.join(zone(), 1)
			}
			w.runToRest(300)
			w.audit()
		})
	}
}

func (w *world) disturb(zone string) {
	t := w.Topology
	n, shard := &t.Nodes[w.random.IntN(len(t.Nodes))], t.Shards[w.random.IntN(len(t.Shards))].ID
	switch w.random.IntN(10) {
	case 0, 1:
		w.join(zone, 1)
	case 2:
		w.stop(n.ID)
	case 3, 4:
		w.start(n.ID)
	case 5:
		n.State = []catalog.NodeState{catalog.Active, catalog.Draining, catalog.Removing}[w.random.IntN(3)]
	case 6:
		w.Nodes[n.ID] = NodeView{DiskLow: true}
	case 7:
		w.Shards[shard] = ShardView{Bytes: w.random.Uint64N(4 * splitBytes), Rate: w.random.Float64() * 4 * splitRate}
	default:
		w.Shards[shard] = ShardView{}
	}
}

func TestALostCopyDoesNotQueueForTheEmptiestNode(t *testing.T) {
	w := newWorld(t, 1, 3, 200, make([]string, 10)...)
	w.runToRest(200)
	w.join("", 1)
	w.Nodes[1] = NodeView{Silent: w.Settings.DeadAfter}
	clear(w.taken)
	w.step()
	if w.taken[Place] != 10*maxArrivals {
		t.Errorf("ten nodes began %d repairs", w.taken[Place])
	}
}

func TestAShardSplitsWhileANodeIsSilent(t *testing.T) {
	w := newWorld(t, 1, 3, 1, "a", "b", "c")
	w.stop(3)
	w.reshard(0, 1, 1, ShardView{Bytes: splitBytes + 1})
	w.step()
	if len(w.Topology.Shards) != 2 {
		t.Errorf("the steps were %v", w.taken)
	}
}

func TestHotShardsGetDifferentLeaders(t *testing.T) {
	w := newWorld(t, 1, 3, 30, "a", "b", "c")
	w.runToRest(10)
	var hot []txn.GroupID
	for _, s := range w.Topology.Shards {
		if s.Preferred == 1 && len(hot) < 3 {
			hot = append(hot, s.ID)
			w.Shards[s.ID] = ShardView{Bytes: splitBytes / 2, Rate: 2 * splitRate}
		}
	}
	w.runToRest(10)
	leaders := []txn.NodeID{w.Topology.Group(hot[0]).Preferred, w.Topology.Group(hot[1]).Preferred, w.Topology.Group(hot[2]).Preferred}
	slices.Sort(leaders)
	if !slices.Equal(leaders, []txn.NodeID{1, 2, 3}) {
		t.Errorf("the hot shards are led by %v", leaders)
	}
}
