package jepsen

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/txn"
)

// holder is somebody who keeps a machine down.
type holder uint32

const (
	byNemesis holder = 1 << iota
	byOperator
	byTrap
)

// fleet lets the nemesis, the operator and the traps act on the same machines
// at once. A machine runs while none of them holds it down.
type fleet struct {
	Cluster
	machines []*machine
}

type machine struct {
	// turn is a lock on which virtual time can pass, as it cannot on a mutex.
	turn    chan struct{}
	holders atomic.Uint32
	// leaving is set while the node may find itself removed, and exit.
	leaving atomic.Bool
}

func newFleet(cluster Cluster, config Config) *fleet {
	f := &fleet{Cluster: cluster}
	for i := range config.machines() {
		m := &machine{turn: make(chan struct{}, 1)}
		if f.machines = append(f.machines, m); i >= config.Nodes {
			m.holders.Store(uint32(byOperator))
		}
	}
	return f
}

// all returns the number of every machine.
func (f *fleet) all() (ids []txn.NodeID) {
	for i := range f.machines {
		ids = append(ids, txn.NodeID(i+1))
	}
	return ids
}

// InService implements nemesis.Fleet.
func (f *fleet) InService(id txn.NodeID) bool {
	return holder(f.machines[id-1].holders.Load())&byOperator == 0
}

func (f *fleet) serving() []txn.NodeID {
	return slices.DeleteFunc(f.all(), func(id txn.NodeID) bool { return !f.InService(id) })
}

// act runs fn alone on a machine. It excuses the failure of a node that had a
// reason to exit by itself.
func (f *fleet) act(id txn.NodeID, fn func(*machine) error) error {
	m := f.machines[id-1]
	m.turn <- struct{}{}
	defer func() { <-m.turn }()
	err := fn(m)
	if err != nil && (m.leaving.Load() || f.Sprung().Machine == id) {
		return nil
	}
	return err
}

func (f *fleet) hold(id txn.NodeID, by holder, end func(txn.NodeID) error) error {
	return f.act(id, func(m *machine) error {
		if m.holders.Or(uint32(by)) != 0 {
			return nil
		}
		return end(id)
	})
}

func (f *fleet) release(ctx context.Context, id txn.NodeID, by holder) error {
	return f.act(id, func(m *machine) error {
		if holder(m.holders.And(^uint32(by))) != by {
			return nil
		}
		return f.Cluster.Start(ctx, id)
	})
}

// switchOff takes a machine out of service, and then does something to it.
func (f *fleet) switchOff(id txn.NodeID, then ...func(txn.NodeID) error) error {
	err := f.hold(id, byOperator, f.Cluster.Kill)
	f.machines[id-1].leaving.Store(false)
	for _, fn := range then {
		err = errors.Join(err, f.act(id, func(*machine) error { return fn(id) }))
	}
	return err
}

func (f *fleet) switchOn(ctx context.Context, id txn.NodeID) error {
	return f.release(ctx, id, byOperator)
}

// Kill implements nemesis.Target.
func (f *fleet) Kill(id txn.NodeID) error { return f.hold(id, byNemesis, f.Cluster.Kill) }

// Stop implements nemesis.Target.
func (f *fleet) Stop(ctx context.Context, id txn.NodeID) error {
	return f.hold(id, byNemesis, func(id txn.NodeID) error { return f.Cluster.Stop(ctx, id) })
}

// Start implements nemesis.Target.
func (f *fleet) Start(ctx context.Context, id txn.NodeID) error { return f.release(ctx, id, byNemesis) }

// SetPaused implements nemesis.Target.
func (f *fleet) SetPaused(id txn.NodeID, paused bool) error {
	return f.act(id, func(m *machine) error {
		if m.holders.Load() != 0 {
			return nil
		}
		return f.Cluster.SetPaused(id, paused)
	})
}

// Leaders implements nemesis.Fleet.
func (f *fleet) Leaders(ctx context.Context) (machines []txn.NodeID) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	status, err := f.Status(ctx)
	if err != nil {
		return nil
	}
	for _, g := range sim.Groups(status) {
		if n := nodeIn(status, g.Leader); n != nil {
			machines = append(machines, f.Machine(n.Address))
		}
	}
	return machines
}

// Simulator implements nemesis.Fleet.
func (f *fleet) Simulator() nemesis.Simulator {
	simulator, _ := f.Cluster.(nemesis.Simulator)
	return simulator
}
