package jepsen

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/txn"
)

// Crash is a node's death in a trap. The zero value is none.
type Crash struct {
	Machine txn.NodeID
	// Point is empty if the trap was a partial entry, which Entry then describes.
	Point failpoint.Point
	Entry string
}

func layoutPoints() []failpoint.Point {
	return []failpoint.Point{
		failpoint.MemberAfterAdd, failpoint.MemberAfterPromote, failpoint.MemberAfterRemove,
		failpoint.ReplicaBeforeBegin, failpoint.ReplicaDuringErase, failpoint.ShardBeforeReshape, failpoint.ShardAfterReshape,
		failpoint.ControllerAfterJoin, failpoint.ControllerBeforeMove, failpoint.ControllerAfterMove,
		failpoint.ControllerBeforeSplit, failpoint.ControllerAfterSplit,
		failpoint.ControllerAfterGather, failpoint.ControllerAfterExpect, failpoint.ControllerAfterFreeze, failpoint.ControllerAfterReady,
		failpoint.ControllerAfterAbsorb, failpoint.ControllerAfterRetire, failpoint.ControllerAfterThaw,
	}
}

// trap sets one trap after another until armed ends, and restarts each victim.
// A failpoint that has had its crash waits for the others, so that rare ones get their turn.
func (o *operator) trap(ctx, armed context.Context, random *rand.Rand) error {
	kinds := slices.DeleteFunc(o.config.changes(), func(k nemesis.Kind) bool { return k != Failpoint && k != PartialEntry })
	points := layoutPoints()
	for len(kinds) > 0 && armed.Err() == nil {
		if err := o.catchUp(ctx); err != nil {
			return err
		}
		kind := pick(random, kinds)
		if kind == PartialEntry {
			o.fleet.Cluster.(*Simulation).trapEntry(o.planEntry(random))
		} else {
			// Half at a time, or the steps of a change would always come in order.
			random.Shuffle(len(points), func(i, k int) { points[i], points[k] = points[k], points[i] })
			if err := o.fleet.SetTraps(points[:max(len(points)/2, min(len(points), 8))]); err != nil {
				return err
			}
		}
		crash, err := o.awaitCrash(armed)
		if err == nil && crash.Machine != 0 {
			err = o.revive(ctx, kind, crash, random)
		}
		if err != nil {
			return err
		}
		points = slices.DeleteFunc(points, func(p failpoint.Point) bool { return p == crash.Point })
		if len(points) == 0 || crash.Machine == 0 {
			points = layoutPoints()
		}
		pause := upTo(random, min(o.config.Duration/8, 8*time.Second))
		if o.config.EveryFault {
			pause += 3 * time.Second // every workload must commit between faults
		}
		tasks.Sleep(armed, pause)
	}
	return nil
}

// entryPlan holds the random choices of a partial entry.
type entryPlan struct {
	// members waits for an entry that changes a group's members. Those are rare,
	// and take effect before they are committed.
	members bool
	// skip is how many suitable entries pass first.
	skip    int
	reached []txn.NodeID
}

func (o *operator) planEntry(random *rand.Rand) entryPlan {
	plan := entryPlan{members: changesLayout(o.config.Faults) && !oneIn(random, 6), skip: random.IntN(3), reached: some(random, o.fleet.all(), 0.5)}
	if !oneIn(random, 3) {
		plan.reached = []txn.NodeID{pick(random, o.fleet.all())}
	}
	return plan
}

// awaitCrash disarms the trap once it has sprung, or has waited for a third of the run.
func (o *operator) awaitCrash(armed context.Context) (Crash, error) {
	ctx, cancel := context.WithTimeout(armed, min(o.config.Duration/3, 30*time.Second))
	defer cancel()
	for o.fleet.Sprung().Machine == 0 && ctx.Err() == nil {
		tasks.Sleep(ctx, 50*time.Millisecond)
	}
	err := o.fleet.SetTraps(nil)
	return o.fleet.Sprung(), err
}

func (o *operator) revive(ctx context.Context, kind nemesis.Kind, crash Crash, random *rand.Rand) error {
	downFor := upTo(random, time.Second)
	if kind == PartialEntry && !oneIn(random, 8) {
		downFor += longFault // the others must do without the leader
	}
	return o.record(kind, fmt.Sprintf("node%d at %s%s", crash.Machine, crash.Point, crash.Entry), func() error {
		if err := o.fleet.hold(crash.Machine, byTrap, o.fleet.Cluster.Kill); err != nil {
			return err
		}
		if err := o.fleet.ForgetSprung(); err != nil {
			return err
		}
		if err := o.outlast(ctx, downFor); err != nil {
			return err
		}
		return o.fleet.release(ctx, crash.Machine, byTrap)
	})
}
