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
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/test/jepsen/workload"
	"github.com/kvd-db/kvd/txn"
)

// chain makes two to four changes in a row to the shard of one key, so that each
// meets what the previous change left behind. A crash falls into the
// last change, and into some of the others.
func (o *operator) chain(ctx context.Context, random *rand.Rand, over <-chan struct{}) error {
	key := workload.ColdKey(random)
	return o.record(Chain, fmt.Sprintf("around %s", key), func() error {
		var last step
		for left := 2 + random.IntN(3); left > 0; left-- {
			s, err := o.await(ctx)
			if err != nil {
				return err
			}
			steps := o.possibleSteps(s, shardOf(s, key), random)
			if len(steps) > 1 {
				steps = slices.DeleteFunc(steps, func(s step) bool { return s.kind == last.kind })
			}
			last = pick(random, steps)
			crashed := make(chan error, 1)
			if left == 1 || oneIn(random, 3) {
				plan := o.planCrash(last.kind, random)
				go func() { crashed <- o.crashShard(ctx, key, plan) }()
			} else {
				crashed <- nil
			}
			err = last.run(ctx)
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

// shardOf returns the index in s.Shards of a key's shard.
func shardOf(s *wire.StatusReply, key []byte) int {
	return slices.IndexFunc(s.Shards, func(g wire.GroupStatus) bool { return g.Range.Contains(key) })
}

// step is one change of a chain.
type step struct {
	kind nemesis.Kind
	run  func(context.Context) error
}

// possibleSteps plans a move, a merge and a split of the shard at index i, as far
// as the layout allows them. It returns at least one.
func (o *operator) possibleSteps(s *wire.StatusReply, i int, random *rand.Rand) (steps []step) {
	shard := s.Shards[i]
	if req, possible := planMove(s, shard, random); possible {
		steps = append(steps, step{Move, func(ctx context.Context) error { return o.moveReplica(ctx, shard.Name, req) }})
	}
	if len(s.Shards) > 1 && len(s.Retired) < maxRetired {
		right := s.Shards[min(max(i+random.IntN(2), 1), len(s.Shards)-1)]
		steps = append(steps, step{Merge, func(ctx context.Context) error { return o.merge(ctx, right) }})
	}
	key := workload.ColdKey(random)
	for tries := 0; tries < 10 && !shard.Range.Contains(key); tries++ {
		key = workload.ColdKey(random)
	}
	if len(s.Shards) < maxShards || len(steps) == 0 {
		steps = append(steps, step{Split, func(ctx context.Context) error { return o.splitAt(ctx, key) }})
	}
	return steps
}

// crashPlan holds the random choices of a crash inside a change.
type crashPlan struct {
	after, downFor time.Duration
	// victims picks the ids of the nodes to kill.
	victims func(wire.GroupStatus) []txn.NodeID
}

func (o *operator) planCrash(inside nemesis.Kind, random *rand.Rand) crashPlan {
	// A change takes some dozens of round trips, and a move takes a copy too.
	length := 500 * time.Millisecond >> random.IntN(4)
	if inside == Move {
		length += o.config.Tuning.CopyTime / 2
	}
	other := random.IntN(o.config.Replicas)
	return crashPlan{
		after:   upTo(random, length),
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
	shard := s.Shards[shardOf(s, key)]
	var machines []txn.NodeID
	for _, id := range plan.victims(shard) {
		if n := nodeIn(s, id); n != nil {
			machines = append(machines, o.fleet.Machine(n.Address))
		}
	}
	slices.Sort(machines)
	machines = slices.Compact(machines)
	endFault := o.recorder.BeginFault("chain-kill", fmt.Sprintf("nodes %v, in a change of %s", machines, shard.Name))
	defer endFault()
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
