package jepsen

import (
	"context"
	"fmt"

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
