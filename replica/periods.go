package replica

import (
	"context"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
)

// periodClock lets all the groups of a node wait for the same moments, so that
// their heartbeats and entries share frames and syncs. It counts on the monotonic
// clock, which a step of the wall clock does not move.
type periodClock struct{ origin time.Time }

// newPeriodClock counts from the last whole minute, which every period in use
// divides. Nodes whose wall clocks agree at their starts therefore wait for the
// same moments too. A wrong wall clock loses only that.
func newPeriodClock(now time.Time) periodClock {
	pastMinute := now.Sub(now.Truncate(time.Minute))
	return periodClock{origin: now.Add(-pastMinute)} // Add keeps the monotonic reading, and Truncate does not.
}

// awaitNext waits for the next multiple of period, and reports whether ctx is still live.
func (c periodClock) awaitNext(ctx context.Context, period time.Duration) bool {
	return tasks.Sleep(ctx, period-time.Since(c.origin)%period)
}
