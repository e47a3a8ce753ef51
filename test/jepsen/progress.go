package jepsen

import (
	"context"
	"fmt"
	"time"

	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/history"
	"github.com/kvd-db/kvd/test/jepsen/workload"
)

// writesPerRound gives a run of a few rounds the commits that its workloads demand.
const writesPerRound = 3

// progress paces faults by commits instead of by the clock.
type progress struct {
	recorder *history.Recorder
	wanted   int
}

// await returns when every workload has committed its share for one more round.
func (p *progress) await(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	p.wanted += writesPerRound
	return poll(ctx, func() error {
		for _, log := range p.recorder.Logs() {
			if n := acknowledgedWrites(log); n < p.wanted {
				return fmt.Errorf("%s is stuck at %d writes with no fault in force", log.Name(), n)
			}
		}
		return nil
	})
}

func acknowledgedWrites(log *history.Log) (n int) {
	for _, op := range log.Ops() {
		if v, ok := op.Output.(interface{ Wrote() bool }); ok && op.Outcome == history.OK && v.Wrote() {
			n++
		}
	}
	return n
}

// oldestDoubt is well within Config.keepOutcomes.
const oldestDoubt = 20 * time.Second

// catchUp holds the next round back until old unknown outcomes are resolved.
// Fault after fault could otherwise keep them unknown until they are forgotten.
func catchUp(ctx context.Context, workloads []*workload.Workload, db *kv.DB) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for _, w := range workloads {
		if !w.CatchUp(ctx, db, oldestDoubt) {
			return fmt.Errorf("%s cannot resolve an outcome, though the nemesis is idle", w.Name())
		}
	}
	return nil
}
