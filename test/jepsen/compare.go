package jepsen

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
)

// checkTime bounds one comparison, which waits for groups without a leader and
// for replicas that lag.
const checkTime = 15 * time.Second

// keepComparing compares the replicas about five times in a run, until going ends.
// A replica that went wrong could otherwise be moved away or refilled before the end.
func (o *operator) keepComparing(going context.Context, random *rand.Rand) error {
	period := min(o.config.Duration/5, 20*time.Second)
	for tasks.Sleep(going, period/2+upTo(random, period)) {
		if err := o.compareNow(going); err != nil {
			return err
		}
	}
	return nil
}

// compareNow compares the replicas that answer, and then reads every cold row.
// Only a difference is an error, since faults may be in force.
func (o *operator) compareNow(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, checkTime)
	defer cancel()
	if reply, err := o.clients.admin.Check(ctx); err == nil {
		o.comparisons.Add(1)
		if difference, _ := compare(reply); difference != nil {
			return difference
		}
	}
	for _, w := range o.workloads {
		w.Audit(ctx, o.clients.roaming[0])
	}
	return nil
}
