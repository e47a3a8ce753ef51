package jepsen

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/txn"
)

// One lane makes all changes of membership, and each ends only when the cluster
// has dealt with it. A disk is emptied only if every group has all its
// replicas, or has left it. So no group ever lacks the data of more than one replica.

func groups(s *wire.StatusReply) []wire.GroupStatus { return append(sim.Groups(s), s.Retired...) }

func nodeIn(s *wire.StatusReply, id txn.NodeID) *wire.NodeStatus {
	if i := slices.IndexFunc(s.Nodes, func(n wire.NodeStatus) bool { return n.ID == id }); i >= 0 {
		return &s.Nodes[i]
	}
	return nil
}

// fullyReplicated accepts a cluster whose groups have, and will keep, all their replicas.
func fullyReplicated(s *wire.StatusReply) error {
	for _, n := range s.Nodes {
		if n.State != string(catalog.Active) {
			return fmt.Errorf("node %d is %s", n.ID, n.State)
		}
	}
	for _, g := range groups(s) {
		want := min(s.Replicas, len(s.Nodes))
		shrinking := len(g.Target) > 0 && len(g.Target) < want
		if len(g.Replicas) < want || shrinking {
			return fmt.Errorf("%s is on %v, and bound for %v", g.Name, g.Replicas, g.Target)
		}
	}
	return nil
}

func emptied(id txn.NodeID) func(*wire.StatusReply) error {
	return func(s *wire.StatusReply) error {
		for _, g := range groups(s) {
			if slices.Contains(g.Replicas, id) || slices.Contains(g.Target, id) {
				return fmt.Errorf("%s is on %v, and bound for %v, with node %d; its leader is %d, and its phase %q", g.Name, g.Replicas, g.Target, id, g.Leader, g.Phase)
			}
		}
		return nil
	}
}

func gone(id txn.NodeID) func(*wire.StatusReply) error {
	return func(s *wire.StatusReply) error {
		return errors.Join(emptied(id)(s), inState(id, "")(s))
	}
}

// inState takes a node that is not listed to have the empty state.
func inState(id txn.NodeID, want catalog.NodeState) func(*wire.StatusReply) error {
	return func(s *wire.StatusReply) error {
		if n := nodeIn(s, id); n == nil && want != "" {
			return fmt.Errorf("node %d is not listed", id)
		} else if n != nil && n.State != string(want) {
			return fmt.Errorf("node %d is %s", id, n.State)
		}
		return nil
	}
}

// member waits until a live node is listed at a machine's address, and returns its id.
func (o *operator) member(ctx context.Context, machine txn.NodeID, checks ...func(*wire.StatusReply) error) (id txn.NodeID, err error) {
	address := o.fleet.Address(machine)
	_, err = o.await(ctx, append(checks, func(s *wire.StatusReply) error {
		for _, n := range s.Nodes {
			if n.Address == address && n.Live && n.State != string(catalog.Removing) {
				id = n.ID
				return nil
			}
		}
		return fmt.Errorf("no live node is listed at %s", address)
	})...)
	return id, err
}

// alter records a change to the node on a machine, begun when every group has all its replicas.
func (o *operator) alter(ctx context.Context, kind nemesis.Kind, machine txn.NodeID, do func(id txn.NodeID) error) error {
	id, err := o.member(ctx, machine, fullyReplicated)
	if err != nil {
		return fmt.Errorf("before %s (node%d): %w", kind, machine, err)
	}
	return o.record(kind, fmt.Sprintf("node%d, with id %d", machine, id), func() error { return do(id) })
}

func (o *operator) join(ctx context.Context, machine txn.NodeID) error {
	return o.record(Join, fmt.Sprint("node", machine), func() error { return o.bringBack(ctx, machine) })
}

func (o *operator) bringBack(ctx context.Context, machine txn.NodeID, checks ...func(*wire.StatusReply) error) error {
	if err := o.fleet.switchOn(ctx, machine); err != nil {
		return err
	}
	_, err := o.member(ctx, machine, checks...)
	return err
}

// fill has every spare join.
func (o *operator) fill(ctx context.Context) (err error) {
	for _, machine := range o.fleet.all() {
		if !o.fleet.InService(machine) && err == nil {
			err = o.join(ctx, machine)
		}
	}
	return err
}

// makeSpare removes a node, unless there is a spare.
func (o *operator) makeSpare(ctx context.Context, random *rand.Rand) error {
	if len(o.fleet.serving()) < len(o.fleet.all()) {
		return nil
	}
	return o.removeSome(ctx, random)
}

func (o *operator) joinSome(ctx context.Context, random *rand.Rand) error {
	if err := o.makeSpare(ctx, random); err != nil {
		return err
	}
	return o.fill(ctx)
}

func (o *operator) drain(ctx context.Context, id txn.NodeID) error {
	if err := retryRefused(ctx, o.clients.admin.Drain, wire.DrainRequest{Node: id}); err != nil {
		return err
	}
	_, err := o.await(ctx, inState(id, catalog.Draining), emptied(id))
	return err
}

// drainSome drains a random node, and then cancels the drain. If the spare has not
// joined, groups shrink meanwhile.
func (o *operator) drainSome(ctx context.Context, random *rand.Rand) error {
	return o.alter(ctx, Drain, pick(random, o.fleet.serving()), func(id txn.NodeID) error {
		if err := o.drain(ctx, id); err != nil {
			return err
		}
		return retryRefused(ctx, o.clients.admin.Drain, wire.DrainRequest{Node: id, Cancel: true})
	})
}

// discard removes a node, and makes a spare of its machine.
func (o *operator) discard(ctx context.Context, machine, id txn.NodeID) error {
	o.fleet.machines[machine-1].leaving.Store(true)
	if err := retryRefused(ctx, o.clients.admin.Drain, wire.DrainRequest{Node: id, Remove: true}); err != nil {
		return err
	}
	if _, err := o.await(ctx, gone(id)); err != nil {
		return err
	}
	return o.fleet.switchOff(machine, o.fleet.Wipe)
}

func (o *operator) removeSome(ctx context.Context, random *rand.Rand) error {
	if err := o.fill(ctx); err != nil {
		return err
	}
	machine := pick(random, o.fleet.all())
	return o.alter(ctx, Remove, machine, func(id txn.NodeID) error { return o.discard(ctx, machine, id) })
}

func (o *operator) wipe(ctx context.Context, random *rand.Rand) error {
	machine := pick(random, o.fleet.serving())
	return o.alter(ctx, Wipe, machine, func(id txn.NodeID) error {
		if err := o.fleet.switchOff(machine, o.fleet.Wipe); err != nil {
			return err
		}
		return o.bringBack(ctx, machine, gone(id))
	})
}

// lose keeps a node down until the balancer has replaced it. Then it is removed,
// or comes back with what it had.
func (o *operator) lose(ctx context.Context, machine txn.NodeID, forGood bool) error {
	return o.alter(ctx, Lose, machine, func(id txn.NodeID) error {
		if err := o.fleet.switchOff(machine); err != nil {
			return err
		}
		if err := o.outlast(ctx, longFault); err != nil {
			return err
		}
		if _, err := o.await(ctx, emptied(id), fullyReplicated); err != nil {
			return err
		}
		if forGood {
			return o.discard(ctx, machine, id)
		}
		return o.bringBack(ctx, machine)
	})
}

func (o *operator) loseSome(ctx context.Context, random *rand.Rand) error {
	if err := o.fill(ctx); err != nil {
		return err
	}
	s, err := o.await(ctx)
	if err != nil {
		return err
	}
	n := nodeIn(s, pick(random, pick(random, groups(s)).Replicas))
	return o.lose(ctx, o.fleet.Machine(n.Address), random.IntN(2) == 0)
}

func (o *operator) readdress(ctx context.Context, random *rand.Rand) error {
	machine := pick(random, o.fleet.serving())
	return o.alter(ctx, Readdress, machine, func(id txn.NodeID) error {
		if err := o.fleet.switchOff(machine, o.fleet.Readdress); err != nil {
			return err
		}
		return o.bringBack(ctx, machine, inState(id, catalog.Active))
	})
}
