package jepsen

import (
	"context"
	"errors"
	"slices"
	"sync"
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
	byChain
)

// fleet lets the nemesis, the operator and the traps act on the same machines
// at once. A machine runs while none of them holds it down.
type fleet struct {
	Cluster
	machines []*machine
	// still is held while liveness is checked, and no fault begins or ends then.
	still chan struct{}

	mu  sync.Mutex
	cut []nemesis.Link
	// lossy is set while messages are delayed or lost so much that no commit is promised.
	lossy bool
}

type machine struct {
	// turn is a lock on which virtual time can pass, as it cannot on a mutex.
	turn    chan struct{}
	holders atomic.Uint32
	// leaving is set while the node may find itself removed, and exit.
	leaving atomic.Bool
	paused  atomic.Bool
}

func newFleet(cluster Cluster, config Config) *fleet {
	f := &fleet{Cluster: cluster, still: make(chan struct{}, 1)}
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

// holdFaults keeps every fault as it is until release is called.
func (f *fleet) holdFaults() (release func()) {
	f.still <- struct{}{}
	return func() { <-f.still }
}

// awaitTurn waits until faults may change.
func (f *fleet) awaitTurn() { f.holdFaults()() }

// connected returns the most machines that run and all reach each other.
func (f *fleet) connected() []txn.NodeID {
	running := slices.DeleteFunc(f.all(), func(id txn.NodeID) bool {
		m := f.machines[id-1]
		return m.holders.Load() != 0 || m.paused.Load() || f.Sprung().Machine == id
	})
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.lossy {
		return nil
	}
	return largestClique(running, f.cut)
}

// noteCut waits until faults may change, and records the links that will be cut.
func (f *fleet) noteCut(links []nemesis.Link) {
	f.awaitTurn()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.cut = links
}

// noteLossy is noteCut for the faults of single messages, which never overlap.
func (f *fleet) noteLossy(lossy bool) {
	f.awaitTurn()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.lossy = lossy
}

// act runs fn alone on a machine. It excuses the failure of a node that had a
// reason to exit by itself.
func (f *fleet) act(id txn.NodeID, fn func(*machine) error) error {
	f.awaitTurn()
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
		m.paused.Store(paused)
		if m.holders.Load() != 0 {
			return nil
		}
		return f.Cluster.SetPaused(id, paused)
	})
}

// SetPartition implements nemesis.Target.
func (f *fleet) SetPartition(ctx context.Context, p nemesis.Partition) error {
	f.noteCut(p.Links)
	return f.Cluster.SetPartition(ctx, p)
}

// SetDelay implements nemesis.Target.
func (f *fleet) SetDelay(delay time.Duration) {
	f.noteLossy(delay > 0)
	f.Cluster.SetDelay(delay)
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
	if simulator, ok := f.Cluster.(nemesis.Simulator); ok {
		return fleetSimulator{f, simulator}
	}
	return nil
}

// fleetSimulator tells the fleet of the faults that only a simulator has.
type fleetSimulator struct {
	fleet *fleet
	inner nemesis.Simulator
}

func (s fleetSimulator) SetNoise(chance float64) {
	s.fleet.noteLossy(chance > 0)
	s.inner.SetNoise(chance)
}

func (s fleetSimulator) SetQuorumLost(lost bool) {
	s.fleet.noteLossy(lost)
	s.inner.SetQuorumLost(lost)
}

func (s fleetSimulator) Strand(id txn.NodeID) {
	var links []nemesis.Link
	for _, other := range s.fleet.all() {
		if other != id {
			links = append(links, nemesis.Link{From: id, To: other})
		}
	}
	s.fleet.noteCut(links)
	s.inner.Strand(id)
}
