package jepsen

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/test/jepsen/report"
	"github.com/kvd-db/kvd/test/jepsen/workload"
	"github.com/kvd-db/kvd/txn"
)

// journeyMachines counts five nodes, and the replacement for the node that is lost.
const journeyMachines = 6

// Journey describes the life of a cluster, in place of random faults. It grows
// from one node to three and five, splits into the given number of shards, loses
// a node for good, drains the rest of the first three, and merges into one
// shard. Its clients have long timeouts, and no Update of theirs may fail.
func Journey(seed uint64, shards, rate int) Config {
	tuning := FastTuning()
	tuning.EagerBalancer, tuning.KeepOutcomes = false, 0
	return Config{Seed: seed, Tuning: tuning, Duration: time.Minute, Nodes: 1, Workloads: []string{"bank", "inserts"}, Rate: rate, JourneyShards: shards}
}

func (o *operator) runJourney(ctx context.Context, config Config) error {
	random := rand.New(rand.NewPCG(config.Seed, reshapeStream))
	for _, stage := range []func(context.Context) error{
		func(ctx context.Context) error { return o.joinAll(ctx, 2, 3) },
		func(ctx context.Context) error { return o.joinAll(ctx, 4, 5) },
		func(ctx context.Context) error { return o.reshapeTo(ctx, config.JourneyShards, random) },
		func(ctx context.Context) error { return o.lose(ctx, 2, true) },
		func(ctx context.Context) error { return o.join(ctx, 6) },
		func(ctx context.Context) error { return o.retire(ctx, 1) },
		func(ctx context.Context) error { return o.retire(ctx, 3) },
		func(ctx context.Context) error { return o.reshapeTo(ctx, 1, random) },
	} {
		limited, cancel := context.WithTimeout(ctx, changeTime)
		err := stage(limited)
		if err == nil {
			_, err = o.await(limited, atRest)
		}
		cancel()
		if err != nil {
			return err
		}
	}
	return nil
}

func (o *operator) joinAll(ctx context.Context, machines ...txn.NodeID) error {
	for _, machine := range machines {
		if err := o.join(ctx, machine); err != nil {
			return err
		}
	}
	return nil
}

// retire drains a node, and then removes it.
func (o *operator) retire(ctx context.Context, machine txn.NodeID) error {
	return o.alter(ctx, Drain, machine, func(id txn.NodeID) error {
		if err := o.drain(ctx, id); err != nil {
			return err
		}
		return o.discard(ctx, machine, id)
	})
}

func (o *operator) reshapeTo(ctx context.Context, shards int, random *rand.Rand) error {
	for {
		s, err := o.await(ctx)
		switch {
		case err != nil || len(s.Shards) == shards:
			return err
		case len(s.Shards) < shards:
			err = o.split(ctx, random)
		default:
			err = o.merge(ctx, pick(random, s.Shards[1:]))
		}
		if errors.Is(err, errNotNow) && tasks.Sleep(ctx, 50*time.Millisecond) {
			continue
		}
		if err != nil {
			return fmt.Errorf("with %d shards: %w", len(s.Shards), err)
		}
	}
}

func noUpdateFailed(workloads []*workload.Workload) report.Check {
	check := report.Check{Name: "no Update failed"}
	total := 0
	for _, w := range workloads {
		u := w.Updates()
		total += u.Calls
		if u.Failed > 0 {
			check.Err = errors.Join(check.Err, fmt.Errorf("%d of %s failed, the first with: %w", u.Failed, w.Name(), u.First))
		}
	}
	check.Detail = fmt.Sprint(total, " calls")
	return check
}
