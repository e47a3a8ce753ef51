package nemesis

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/test/jepsen/history"
)

// Config describes a series of faults. The seed fixes their order, lengths and
// victims, except for who happens to lead.
type Config struct {
	Seed  uint64
	Nodes int
	Kinds []Kind
	// Duration is the time after which no round begins.
	Duration time.Duration
	// EveryKind goes on past Duration until each kind has been injected.
	EveryKind bool
	// AfterCalm, if set, can prolong each calm, or end the series with an error.
	AfterCalm func(context.Context) error
	// Outlast waits for the length of a fault that has begun. It can prolong the
	// fault, or end the series with an error.
	Outlast func(ctx context.Context, length time.Duration) error
}

// warmUp lets the clients commit before the first fault.
const warmUp = time.Second

// Run injects faults and records them. Unless it fails, it leaves the target healed.
func Run(ctx context.Context, target Fleet, config Config, recorder *history.Recorder) error {
	if len(config.Kinds) == 0 {
		tasks.Sleep(ctx, config.Duration)
		return ctx.Err()
	}
	start := time.Now()
	plan := newPlanner(config.Seed, config.Nodes, config.Kinds)
	missing := slices.Clone(config.Kinds)
	calm := min(warmUp, config.Duration/2)
	for tasks.Sleep(ctx, calm) {
		if config.AfterCalm != nil {
			if err := config.AfterCalm(ctx); err != nil {
				return err
			}
		}
		if time.Since(start) >= config.Duration && (!config.EveryKind || len(missing) == 0) {
			return nil
		}
		r := plan.next()
		if err := play(ctx, target, r, config, recorder); err != nil {
			return err
		}
		for _, f := range r.faults {
			missing = slices.DeleteFunc(missing, func(k Kind) bool { return k == f.kind })
		}
		calm = r.calm
	}
	return ctx.Err()
}

func play(ctx context.Context, target Fleet, r round, config Config, recorder *history.Recorder) error {
	errs := make([]error, len(r.faults))
	var playing sync.WaitGroup
	for i, f := range r.faults {
		playing.Go(func() { errs[i] = f.play(ctx, target, config, recorder) })
	}
	playing.Wait()
	return errors.Join(errs...)
}

func (f fault) play(ctx context.Context, target Fleet, config Config, recorder *history.Recorder) error {
	if !tasks.Sleep(ctx, f.after) {
		return ctx.Err()
	}
	in, err := prepare(ctx, target, f)
	if err != nil {
		return err
	}
	endFault := recorder.BeginFault(string(f.kind), in.detail)
	defer endFault()
	err = in.begin()
	if err == nil {
		err = config.Outlast(ctx, f.length)
	}
	if err == nil && ctx.Err() == nil {
		err = in.heal()
	}
	if err != nil {
		return fmt.Errorf("%s (%s): %w", f.kind, in.detail, err)
	}
	return nil
}
