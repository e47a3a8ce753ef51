package jepsen

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/txn"
)

// holder is a part of the suite that keeps a machine down. Holders combine as bits.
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
	// faultsMu is held while liveness is checked. No fault begins or ends meanwhile.
	faultsMu tasks.Mutex

	mu  sync.Mutex
	cut []nemesis.Link
	// lossy is set while messages are delayed or lost so much that no commit is promised.
	lossy bool
}

type machine struct {
	// mu is held during each action on the machine.
	mu      tasks.Mutex
	holders atomic.Uint32
	// leaving is set while the node may find itself removed, and exit.
	leaving atomic.Bool
	paused  atomic.Bool
}

func newFleet(cluster Cluster, config Config) *fleet {
	f := &fleet{Cluster: cluster, faultsMu: tasks.NewMutex()}
	for i := range config.machines() {
		m := &machine{mu: tasks.NewMutex()}
		f.machines = append(f.machines, m)
		if i >= config.Nodes {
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
	f.faultsMu.Lock()
	return f.faultsMu.Unlock
}

// awaitTurn waits until faults may change.
func (f *fleet) awaitTurn() {
	release := f.holdFaults()
	release()
}

// connected returns the largest set of machines that run and all reach each other.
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

// anyCut reports whether a link between any two machines is cut.
func (f *fleet) anyCut() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.cut) > 0
}

// noteCut waits until faults may change, and records the links that will be cut.
func (f *fleet) noteCut(links []nemesis.Link) {
	f.awaitTurn()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.cut = links
}

// noteLossy waits until faults may change, and records whether messages will be lost
// or delayed. Faults of that sort never overlap.
func (f *fleet) noteLossy(lossy bool) {
	f.awaitTurn()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.lossy = lossy
}

// act runs fn while nothing else acts on the machine. It excuses the failure of a
// node that had a reason to exit by itself.
func (f *fleet) act(id txn.NodeID, fn func(*machine) error) error {
	f.awaitTurn()
	m := f.machines[id-1]
	m.mu.Lock()
	defer m.mu.Unlock()
	err := fn(m)
	if err != nil && (m.leaving.Load() || f.Sprung().Machine == id) {
		return nil
	}
	return err
}

// hold keeps a machine down on behalf of a holder. The first holder calls end to stop it.
func (f *fleet) hold(id txn.NodeID, by holder, end func(txn.NodeID) error) error {
	return f.act(id, func(m *machine) error {
		before := m.holders.Or(uint32(by))
		if before != 0 {
			return nil
		}
		return end(id)
	})
}

// release ends a hold, and starts the machine if no other holder is left.
func (f *fleet) release(ctx context.Context, id txn.NodeID, by holder) error {
	return f.act(id, func(m *machine) error {
		before := holder(m.holders.And(^uint32(by)))
		if before != by {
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
