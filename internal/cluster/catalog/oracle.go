package catalog

import (
	"context"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/txn"
)

const (
	// window is how far ahead of the clock timestamps are reserved, and so how
	// far ahead of it they can run after a change of leader.
	window = time.Second
	// minReserve is what is reserved while the clock is behind the timestamps.
	// It is small so that restarts do not push them ever further ahead.
	minReserve = 10 * time.Millisecond
	maxIssue   = 1 << 20
)

// Clock is what timestamps follow. It may be wrong or jump, because the order of
// timestamps never depends on it.
type Clock interface {
	// Time returns the time, or zero while there is no reading.
	Time() txn.Timestamp
	// Reach makes the time run on from t, if it is or ever falls behind that.
	Reach(t txn.Timestamp)
}

// oracle issues timestamps at the catalog's leader.
type oracle struct {
	lead  *replica.Lead
	clock Clock

	mu sync.Mutex
	// last is the highest timestamp that may have been issued. It never exceeds ceiling.
	last txn.Timestamp
	// ceiling is the highest timestamp whose reservation has been applied.
	ceiling txn.Timestamp
	// reserving is the entry that raises the ceiling, while one is under way.
	reserving *replica.Proposal
}

// newOracle resumes the time from when the ceiling was reserved. Resuming from the
// ceiling itself would add a window at every change of leader.
func newOracle(lead *replica.Lead, clock Clock, ceiling txn.Timestamp) *oracle {
	clock.Reach(ceiling.Add(-window))
	return &oracle{lead: lead, clock: clock, last: ceiling, ceiling: ceiling}
}

func (o *oracle) issue(ctx context.Context, req *issueRequest) (*issueReply, error) {
	if req.Count < 1 || req.Count > maxIssue {
		return nil, txn.Invalid.Errorf("cannot issue %d timestamps at once", req.Count)
	}
	// A deposed leader would issue timestamps below its successor's.
	if err := o.lead.ConfirmWith(ctx, req.TermAck); err != nil {
		return nil, err
	}
	for {
		now := o.clock.Time()
		if now == 0 {
			return nil, txn.NotSent.Errorf("the catalog's leader has not yet heard the time from a majority")
		}
		first, reserving := o.take(now, req.Count)
		if first != 0 {
			return &issueReply{First: first}, nil
		}
		if _, err := reserving.Wait(ctx); err != nil {
			return nil, err
		}
	}
}

// take returns the first of count timestamps or, if too few are reserved, zero
// and the reservation to wait for. It reserves more before they run out.
func (o *oracle) take(now txn.Timestamp, count int) (txn.Timestamp, *replica.Proposal) {
	o.mu.Lock()
	defer o.mu.Unlock()
	first := max(o.last+1, now)
	last := first + txn.Timestamp(count-1)
	runningOut := last > o.ceiling || now.Add(window/2) > o.ceiling
	if runningOut && o.reserving == nil {
		ceiling := max(now.Add(window), last.Add(minReserve))
		o.reserving = o.lead.Propose(codec.Encode(&command{Ceiling: ceiling}), replica.Prompt, func() {
			o.clock.Reach(ceiling.Add(-window))
			o.mu.Lock()
			defer o.mu.Unlock()
			o.ceiling = ceiling
			o.reserving = nil
		})
	}
	if last > o.ceiling {
		return 0, o.reserving
	}
	o.last = last
	return first, nil
}
