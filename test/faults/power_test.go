package faults

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/race"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

var powerCuts = race.Pick(12, 4)

func TestPowerFailsRightAfterTheReply(t *testing.T) {
	for _, nodes := range []int{1, 3} {
		t.Run(fmt.Sprint(nodes, " nodes"), func(t *testing.T) {
			config := twoShards()
			config.Nodes = nodes
			virtual(t, config, func(w *world) {
				for round := range powerCuts {
					w.increment(w.db)
					if round%2 == 1 {
						w.addRows(1) // the last reply is a single shard's
					}
					for _, n := range w.Nodes() {
						n.Crash()
					}
					w.startAll()
					w.must(w.read(w.db))
				}
				w.verify()
			})
		})
	}
}

// Logs are cut often, so that crashes fall around flushes and cuts.
func TestTornWritesUnderLoad(t *testing.T) {
	config := twoShards()
	config.Tuning.SnapshotBytes = 4 << 10
	virtual(t, config, func(w *world) {
		w.SetNoise(sim.Noise{Delay: time.Millisecond})
		stop := w.load(3, 20*time.Millisecond)
		for round := range powerCuts {
			w.awaitProgress()
			for i, n := range w.Nodes() {
				if round%4 == 3 || round%4 == i {
					n.CrashKeeping(round % 3 * 40)
				}
			}
			w.startAll()
		}
		stop()
		w.verify()
	})
}

func TestCrashesDuringCatchUp(t *testing.T) {
	config := twoShards()
	config.Tuning.SnapshotBytes = 32 << 10
	for _, point := range []failpoint.Point{
		failpoint.SnapshotAfterChunk, failpoint.SnapshotBeforeIngest, failpoint.SnapshotAfterIngest, failpoint.SnapshotAfterRecord,
	} {
		for _, victim := range []string{"receiver", "everyone"} {
			sample(t, string(point)+"/"+victim, func(t *testing.T) {
				virtual(t, config, func(w *world) {
					w.Node(3).Crash()
					for range 12 {
						w.addRows(4)
						time.Sleep(500 * time.Millisecond)
					}
					trap := w.At(point, 1, func(h sim.Hit) {
						for _, n := range w.Nodes() {
							if victim == "everyone" || n.ID() == h.Node {
								n.Crash()
							}
						}
					})
					stop := w.load(1, 100*time.Millisecond)
					w.startAll()
					w.must(errOf(trap.Wait(w.within(time.Minute))))
					w.startAll()
					w.awaitProgress()
					stop()
					w.verify()
				})
			})
		}
	}
}

// Only nodes 1 and 3 have the last commit. If node 3 could vote with an empty
// log, it would elect node 2, which lacks it.
func TestAWipedNodeNeverVotes(t *testing.T) {
	virtual(t, twoShards(), func(w *world) {
		w.increment(w.db)
		w.Node(2).Crash()
		w.increment(w.db)
		w.Node(1).Crash()
		w.Node(3).Wipe()
		w.must(w.Node(3).Start(w.ctx))
		w.must(w.Node(2).Start(w.ctx))
		if value, err := w.db.Get(w.within(10*time.Second), counters()[0]); err == nil {
			w.Fatalf("read %s without a majority", value)
		}
		w.must(w.Node(1).Start(w.ctx))
		w.must(w.Await(w.ctx, func(s *wire.StatusReply) error {
			for _, g := range sim.Groups(s) {
				if !slices.Equal(g.Replicas, []txn.NodeID{1, 2, 4}) {
					return fmt.Errorf("%s is on %v, and not yet on the wiped node under a new id", g.Name, g.Replicas)
				}
			}
			return nil
		}))
		w.increment(w.db)
		w.verify()
	})
}

// A stall needs real time. Node 3 leads the coordinator.
func TestAStalledDiskUnderLoad(t *testing.T) {
	enter(t, simtest.Start(t, twoShards()), func(w *world) {
		w.db = simtest.Open(t, w.Cluster, 2)
		stop := w.load(2, 20*time.Millisecond)
		w.awaitProgress()
		w.Node(3).Stall(true)
		w.must(errOf(w.Leader(w.ctx, w.Coordinator(), 3)))
		w.awaitProgress()
		w.Node(3).Stall(false)
		stop()
		w.verify()
	})
}
