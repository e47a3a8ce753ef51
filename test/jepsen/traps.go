package jepsen

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

// Crash is a node's death at a failpoint. The zero value is none.
type Crash struct {
	Machine txn.NodeID
	Point   failpoint.Point
}

func layoutPoints() []failpoint.Point {
	return []failpoint.Point{
		failpoint.MemberAfterAdd, failpoint.MemberAfterPromote, failpoint.MemberAfterRemove,
		failpoint.ReplicaBeforeBegin, failpoint.ReplicaDuringErase, failpoint.ShardBeforeReshape, failpoint.ShardAfterReshape,
		failpoint.StewardAfterJoin, failpoint.StewardBeforeMove, failpoint.StewardAfterMove,
		failpoint.StewardBeforeSplit, failpoint.StewardAfterSplit,
		failpoint.StewardAfterGather, failpoint.StewardAfterExpect, failpoint.StewardAfterFreeze, failpoint.StewardAfterReady,
		failpoint.StewardAfterAbsorb, failpoint.StewardAfterRetire, failpoint.StewardAfterThaw,
	}
}

// rarePointTime is how long the points that are left get, before all are armed again.
const rarePointTime = 30 * time.Second

// trap kills nodes at the points of layout changes, until armed ends. A point
// that has had its crash waits for the others, so that rare ones get their turn.
func (o *operator) trap(ctx, armed context.Context, random *rand.Rand) error {
	points := layoutPoints()
	for armed.Err() == nil {
		if err := o.catchUp(ctx); err != nil {
			return err
		}
		// Half at a time, or the steps of a change would always come in order.
		random.Shuffle(len(points), func(i, k int) { points[i], points[k] = points[k], points[i] })
		crash, err := o.awaitCrash(armed, points[:max(len(points)/2, min(len(points), 8))])
		if err == nil && crash.Machine != 0 {
			err = o.revive(ctx, crash, upTo(random, time.Second))
		}
		if err != nil {
			return err
		}
		if points = slices.DeleteFunc(points, func(p failpoint.Point) bool { return p == crash.Point }); len(points) == 0 || crash.Machine == 0 {
			points = layoutPoints()
		}
		tasks.Sleep(armed, 2*time.Second+upTo(random, 4*time.Second))
	}
	return nil
}

func (o *operator) awaitCrash(armed context.Context, points []failpoint.Point) (Crash, error) {
	err := o.fleet.SetTraps(points)
	for start := time.Now(); err == nil && o.fleet.Sprung().Machine == 0 && time.Since(start) < rarePointTime; {
		if !tasks.Sleep(armed, 50*time.Millisecond) {
			break
		}
	}
	err = errors.Join(err, o.fleet.SetTraps(nil))
	return o.fleet.Sprung(), err
}

func (o *operator) revive(ctx context.Context, crash Crash, after time.Duration) error {
	return o.record(Failpoint, fmt.Sprintf("node%d at %s", crash.Machine, crash.Point), func() error {
		err := errors.Join(o.fleet.hold(crash.Machine, byTrap, o.fleet.Cluster.Kill), o.fleet.ForgetSprung())
		tasks.Sleep(ctx, after)
		return errors.Join(err, o.fleet.release(ctx, crash.Machine, byTrap))
	})
}
