package jepsen

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/test/jepsen/workload"
	"github.com/kvd-db/kvd/txn"
)

// chain makes two to four changes in a row to the shard of one key, so that each
// meets what the last one left behind. A crash falls into about half of them.
func (o *operator) chain(ctx context.Context, random *rand.Rand, over <-chan struct{}) error {
	key := workload.ColdKey(random)
	return o.record(Chain, fmt.Sprintf("around %s", key), func() error {
		for range 2 + random.IntN(3) {
			s, err := o.await(ctx)
			if err != nil {
				return err
			}
			i := slices.IndexFunc(s.Shards, func(g wire.GroupStatus) bool { return g.Range.Contains(key) })
			change := o.nextChange(s, i, random)
			crashed := make(chan error, 1)
			if oneIn(random, 2) {
				plan := o.planCrash(random)
				go func() { crashed <- o.crashShard(ctx, key, plan) }()
			} else {
				crashed <- nil
			}
			err = change(ctx)
			if errors.Is(err, errNotNow) {
				err = nil
			}
			if err := errors.Join(err, <-crashed); err != nil {
				return err
			}
			select {
			case <-over:
				return nil
			default:
			}
		}
		tasks.Signal(o.chained)
		return nil
	})
}

// nextChange picks a split, a merge or a move of the shard at place i.
func (o *operator) nextChange(s *wire.StatusReply, i int, random *rand.Rand) func(context.Context) error {
	shard := s.Shards[i]
	var choices []func(context.Context) error
	if req, possible := planMove(s, shard, random); possible {
		choices = append(choices, func(ctx context.Context) error { return o.moveReplica(ctx, shard.Name, req) })
	}
	if len(s.Shards) > 1 && len(s.Retired) < maxRetired {
		right := s.Shards[min(max(i+random.IntN(2), 1), len(s.Shards)-1)]
		choices = append(choices, func(ctx context.Context) error { return o.merge(ctx, right) })
	}
	key := workload.ColdKey(random)
	for tries := 0; tries < 10 && !shard.Range.Contains(key); tries++ {
		key = workload.ColdKey(random)
	}
	if len(s.Shards) < maxShards || len(choices) == 0 {
		choices = append(choices, func(ctx context.Context) error { return o.splitAt(ctx, key) })
	}
	return pick(random, choices)
}

// crashPlan holds the random choices of a crash inside a change.
type crashPlan struct {
	after, downFor time.Duration
	// victims picks the ids of the nodes to kill.
	victims func(wire.GroupStatus) []txn.NodeID
}

func (o *operator) planCrash(random *rand.Rand) crashPlan {
	other := random.IntN(o.config.Replicas)
	return crashPlan{
		// A split takes a few round trips, and a slow copy takes seconds.
		after:   upTo(random, time.Second>>random.IntN(5)),
		downFor: upTo(random, 2*time.Second>>random.IntN(5)),
		victims: pick(random, []func(wire.GroupStatus) []txn.NodeID{
			func(g wire.GroupStatus) []txn.NodeID { return []txn.NodeID{g.Leader} },
			func(g wire.GroupStatus) []txn.NodeID { return []txn.NodeID{g.Replicas[other%len(g.Replicas)]} },
			func(g wire.GroupStatus) []txn.NodeID { return g.Replicas },
			func(g wire.GroupStatus) []txn.NodeID { return slices.Concat(g.Replicas, g.Target) },
		}),
	}
}

// crashShard kills some replicas of the key's shard, and starts them again.
func (o *operator) crashShard(ctx context.Context, key []byte, plan crashPlan) error {
	tasks.Sleep(ctx, plan.after)
	s, err := o.await(ctx)
	if err != nil {
		return err
	}
	shard := s.Shards[slices.IndexFunc(s.Shards, func(g wire.GroupStatus) bool { return g.Range.Contains(key) })]
	var machines []txn.NodeID
	for _, id := range plan.victims(shard) {
		if n := nodeIn(s, id); n != nil {
			machines = append(machines, o.fleet.Machine(n.Address))
		}
	}
	slices.Sort(machines)
	machines = slices.Compact(machines)
	defer o.recorder.BeginFault("chain-kill", fmt.Sprintf("nodes %v, in a change of %s", machines, shard.Name))()
	for _, machine := range machines {
		if err := o.fleet.hold(machine, byChain, o.fleet.Cluster.Kill); err != nil {
			return err
		}
	}
	if err := o.outlast(ctx, plan.downFor); err != nil {
		return err
	}
	for _, machine := range machines {
		if err := o.fleet.release(ctx, machine, byChain); err != nil {
			return err
		}
	}
	return nil
}
