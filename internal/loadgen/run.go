package loadgen

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
)

// Plan is a closed loop: each client sends its next request when the last ends.
type Plan struct {
	Clients  int
	Warmup   time.Duration
	Duration time.Duration
	// During, if set, replaces Duration: the measurement lasts until During returns.
	During func()
	// AtStart and AtEnd, if set, run at the edges of the measured time.
	AtStart, AtEnd func()
}

// Result describes the requests that ended within the measured time.
type Result struct {
	Operations     int64
	Elapsed        time.Duration
	Mean, P50, P99 time.Duration
}

// Rate is operations per second.
func (r Result) Rate() float64 { return float64(r.Operations) / r.Elapsed.Seconds() }

// Run measures op, and stops at its first error. Requests in flight at the end
// are left to finish, so that none has an unknown outcome.
func Run(ctx context.Context, op Operation, plan Plan) (Result, error) {
	running, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var measuring atomic.Bool
	var latencies histogram
	var failure atomic.Pointer[error]
	var clients sync.WaitGroup
	for range plan.Clients {
		clients.Go(func() {
			for running.Err() == nil {
				start := time.Now()
				if err := op(ctx); err != nil {
					failure.CompareAndSwap(nil, &err)
					stop(err)
				} else if measuring.Load() {
					latencies.add(time.Since(start))
				}
			}
		})
	}
	edge := func(hook func(), measure bool) time.Time {
		if hook != nil {
			hook()
		}
		measuring.Store(measure)
		return time.Now()
	}
	tasks.Sleep(running, plan.Warmup)
	start := edge(plan.AtStart, true)
	if plan.During != nil {
		plan.During()
	} else {
		tasks.Sleep(running, plan.Duration)
	}
	end := edge(plan.AtEnd, false)
	stop(nil)
	clients.Wait()
	if err := failure.Load(); err != nil {
		return Result{}, *err
	}
	return latencies.result(end.Sub(start)), ctx.Err()
}
