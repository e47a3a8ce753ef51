package jepsen

import (
	"context"
	"fmt"
	"time"

	"github.com/kvd-db/kvd/test/jepsen/history"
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
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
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

// maxUnknownAge is how long an outcome may stay unknown before faults wait for it. It is
// well within shortOutcomes.
const maxUnknownAge = 20 * time.Second

// catchUp holds the nemesis, and each lane of the operator, back until old unknown outcomes are resolved.
// Fault after fault could otherwise keep them unknown until they are forgotten.
func (o *operator) catchUp(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	for _, w := range o.workloads {
		if !w.CatchUp(ctx, o.clients.roaming[0], maxUnknownAge) {
			return fmt.Errorf("%s cannot resolve an outcome, though no fault has begun for a minute", w.Name())
		}
	}
	return nil
}
