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
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// These faults start a node from an image of a data directory. Only a peer that
// has seen the node come further can notice that. So each fault waits for a calm
// in which every peer sees a later run than the image has.

// noticeTime is how long the peers get to see the later run.
const noticeTime = 3 * time.Second

// asideDir is where a node that rejoins leaves its old files. It does that only once.
const asideDir = "damaged"

// inCalm waits until every machine in service has been up and connected for
// noticeTime, and runs fn before any fault can begin again. No link may be cut even
// at the spare, where fn may start a copy.
func (o *operator) inCalm(ctx context.Context, fn func() error) error {
	calm := func() bool { return slices.Equal(o.fleet.connected(), o.fleet.serving()) && !o.fleet.anyCut() }
	for tasks.Sleep(ctx, 100*time.Millisecond) {
		release := o.fleet.holdFaults()
		if calm() && tasks.Sleep(ctx, noticeTime) && calm() {
			defer release()
			return fn()
		}
		release()
	}
	return errors.New("the faults never left a calm")
}

// rewind puts a node's directory back to an earlier state. The node must give up
// its identity, and rejoin under a new one.
func (o *operator) rewind(ctx context.Context, random *rand.Rand) error {
	machine := pick(random, o.fleet.serving())
	return o.alter(ctx, Rewind, machine, func(id txn.NodeID) error {
		if err := o.fleet.switchOff(machine, o.fleet.SaveImage); err != nil {
			return err
		}
		if err := o.bringBack(ctx, machine, fullyReplicated); err != nil {
			return err
		}
		if err := o.inCalm(ctx, func() error { return nil }); err != nil {
			return err
		}
		if err := o.fleet.switchOff(machine, o.fleet.LoadImage); err != nil {
			return err
		}
		if err := o.restartUntilNew(ctx, machine, id); err != nil {
			return err
		}
		_, err := o.await(ctx, gone(id))
		return err
	})
}

// restartUntilNew does what a supervisor would. The node exits for as long as
// other faults keep its groups from doing without it.
func (o *operator) restartUntilNew(ctx context.Context, machine, old txn.NodeID) error {
	leaving := &o.fleet.machines[machine-1].leaving
	for ctx.Err() == nil {
		leaving.Store(true)
		if err := o.fleet.switchOn(ctx, machine); err != nil {
			return err
		}
		limited, cancel := context.WithTimeout(ctx, requestTime)
		id, err := o.member(limited, machine)
		cancel()
		if err == nil && id != old {
			leaving.Store(false)
			return nil
		}
		tasks.Sleep(ctx, time.Second)
		if err := o.fleet.switchOff(machine); err != nil {
			return err
		}
	}
	return errors.New("the node never rejoined under a new id")
}

// copyNode copies a node's directory to the spare machine. One of the two starts
// and is the node. The other starts later, and must not serve under that identity.
func (o *operator) copyNode(ctx context.Context, random *rand.Rand) error {
	if err := o.makeSpare(ctx, random); err != nil {
		return err
	}
	spare := slices.DeleteFunc(o.fleet.all(), o.fleet.InService)[0]
	original := pick(random, o.fleet.serving())
	first, second := original, spare
	if oneIn(random, 2) {
		first, second = spare, original
	}
	return o.alter(ctx, Copy, original, func(id txn.NodeID) error {
		if err := o.fleet.switchOff(original, o.fleet.SaveImage); err != nil {
			return err
		}
		if err := o.fleet.switchOff(spare, o.fleet.LoadImage); err != nil {
			return err
		}
		if err := o.bringBack(ctx, first, fullyReplicated); err != nil {
			return err
		}
		if err := o.inCalm(ctx, func() error { return o.startRival(ctx, second, id) }); err != nil {
			return err
		}
		if err := o.fleet.switchOff(second, o.fleet.Wipe); err != nil {
			return err
		}
		return o.bringBack(ctx, second)
	})
}

// startRival runs a machine that is out of service for a moment. It may exit, or
// rejoin under a new id if it misses the node that it is a copy of.
func (o *operator) startRival(ctx context.Context, machine, id txn.NodeID) error {
	if err := o.fleet.Cluster.Start(ctx, machine); err != nil {
		return nil
	}
	defer func() { _ = o.fleet.Cluster.Kill(machine) }() // it fails if the node has exited
	tasks.Sleep(ctx, noticeTime)
	conn, err := o.fleet.Dial(ctx, o.fleet.Address(machine))
	if err != nil {
		return nil
	}
	defer func() { _ = conn.Close() }()
	if hello, err := wire.Hello.Call(ctx, conn, &rpc.Empty{}); err == nil && hello.Node == id {
		return fmt.Errorf("node%d serves as a second node %d", machine, id)
	}
	return nil
}
