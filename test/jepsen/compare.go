package jepsen

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/kvd-db/kvd/internal/wire"
)

// checkTime bounds one comparison, which waits for replicas that lag.
const checkTime = 8 * time.Second

// keepComparing compares the replicas about five times in a run, and after each
// chain, until going ends. A replica that went wrong could otherwise be moved away
// or refilled before the end.
func (o *operator) keepComparing(going context.Context, random *rand.Rand) error {
	period := min(o.config.Duration/5, 20*time.Second)
	for {
		select {
		case <-going.Done():
			return nil
		case <-o.chained:
		case <-time.After(period/2 + upTo(random, period)):
		}
		if err := o.compareNow(going); err != nil {
			return err
		}
	}
}

// compareNow compares the replicas that answer, and then reads every cold row.
// Only a difference is an error, since faults may be in force.
func (o *operator) compareNow(ctx context.Context) error {
	// A group without a leader would hold up the answer for all the others.
	if _, err := o.await(ctx, allLed); err != nil {
		return nil
	}
	checking, cancel := context.WithTimeout(ctx, checkTime)
	defer cancel()
	if reply, err := o.clients.admin.Check(checking); err == nil {
		o.comparisons.Add(1)
		if difference, _ := compare(reply); difference != nil {
			return difference
		}
	}
	// A longer scan could outlive a short history, on a node that is cut off.
	auditing, cancel := context.WithTimeout(ctx, shortHistory/2)
	defer cancel()
	for _, w := range o.workloads {
		w.Audit(auditing, o.clients.roaming[0])
	}
	return nil
}

func allLed(s *wire.StatusReply) error {
	for _, g := range groups(s) {
		if g.Leader == 0 {
			return fmt.Errorf("%s has no leader", g.Name)
		}
	}
	return nil
}
