package jepsen

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/test/jepsen/workload"
	"github.com/kvd-db/kvd/txn"
)

// Simulation is a Cluster inside this process. Killing a node cuts its power.
type Simulation struct {
	cluster *sim.Cluster

	mu     sync.Mutex
	random *rand.Rand
	muted  []*sim.Rule // while the coordinators have no quorum
	traps  []*sim.Trap
	sprung atomic.Pointer[Crash]
}

// SimConfig describes the simulated cluster that a run needs.
func (c Config) SimConfig() sim.Config {
	return sim.Config{
		Nodes: c.Nodes, Spares: c.machines() - c.Nodes, Balance: c.balance(), Init: c.layout(), Seed: c.Seed, History: keptHistory,
		Tuning: node.Tuning{SnapshotBytes: snapshotBytes, KeepOutcomes: c.keepOutcomes()},
	}
}

// background is the network at its best. Without delay a commit would take no
// virtual time, and no fault could fall inside one.
func background() sim.Noise {
	return sim.Noise{Drop: 0.002, Double: 0.02, Delay: 4 * time.Millisecond, Clients: true}
}

// Simulate puts a cluster made from SimConfig under test. The caller closes it.
func Simulate(cluster *sim.Cluster, seed uint64) *Simulation {
	cluster.SetNoise(background())
	return &Simulation{cluster: cluster, random: rand.New(rand.NewPCG(seed, 0))}
}

// Machine implements Cluster.
func (s *Simulation) Machine(address string) (id txn.NodeID) {
	_, _ = fmt.Sscanf(address, "n%d", &id) // it stays zero on failure
	return id
}

// Address implements Cluster.
func (s *Simulation) Address(id txn.NodeID) string { return s.cluster.Node(id).Address() }

// Readdress implements Cluster.
func (s *Simulation) Readdress(id txn.NodeID) error {
	s.cluster.Node(id).Readdress()
	return nil
}

// Wipe implements Cluster.
func (s *Simulation) Wipe(id txn.NodeID) error {
	s.cluster.Node(id).Wipe()
	return nil
}

// Dial implements Cluster.
func (s *Simulation) Dial(ctx context.Context, address string) (client.Conn, error) {
	return s.cluster.Dial(ctx, address)
}

// Status implements Cluster.
func (s *Simulation) Status(ctx context.Context) (*wire.StatusReply, error) {
	return s.cluster.Status(ctx)
}

// Health implements Cluster.
func (s *Simulation) Health([]txn.NodeID) (err error) {
	for _, n := range s.cluster.Nodes() {
		err = errors.Join(err, n.Err())
	}
	return err
}

// Kill loses all of what was not synced or, one time in three, a random half.
func (s *Simulation) Kill(id txn.NodeID) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.cluster.Node(id)
	failure := n.Err()
	n.CrashKeeping(s.random.IntN(3) / 2 * 50)
	return failure
}

// Stop implements nemesis.Target.
func (s *Simulation) Stop(ctx context.Context, id txn.NodeID) error {
	n := s.cluster.Node(id)
	return errors.Join(n.Err(), n.Stop(ctx))
}

// Start implements nemesis.Target.
func (s *Simulation) Start(ctx context.Context, id txn.NodeID) error {
	return s.cluster.Node(id).Start(ctx)
}

// SetPaused implements nemesis.Target.
func (s *Simulation) SetPaused(id txn.NodeID, paused bool) error {
	if n := s.cluster.Node(id); paused {
		n.Freeze()
	} else {
		n.Thaw()
	}
	return nil
}

// SetPartition ignores Reset: a simulated link has no connections.
func (s *Simulation) SetPartition(_ context.Context, p nemesis.Partition) error {
	s.cluster.Heal()
	for _, link := range p.Links {
		s.cluster.Cut(link.From, link.To)
	}
	return nil
}

// SetDelay implements nemesis.Target.
func (s *Simulation) SetDelay(delay time.Duration) {
	noise := background()
	noise.Delay += delay
	s.cluster.SetNoise(noise)
}

// SetNoise implements nemesis.Simulator.
func (s *Simulation) SetNoise(chance float64) {
	noise := background()
	noise.Drop, noise.Double = noise.Drop+chance, noise.Double+2*chance
	s.cluster.SetNoise(noise)
}

// Strand implements nemesis.Simulator.
func (s *Simulation) Strand(id txn.NodeID) { s.cluster.Node(id).Strand() }

// SetQuorumLost implements nemesis.Simulator. It also loses some requests for
// votes, so that a shard in doubt may find a peer that has not voted.
func (s *Simulation) SetQuorumLost(lost bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, rule := range s.muted {
		rule.Release()
	}
	if s.muted = nil; !lost {
		return
	}
	matches := []sim.Match{{Methods: []rpc.MethodID{shard.Prepare.ID}, Group: txn.GroupID(1 + s.random.IntN(len(workload.SplitKeys())+1))}}
	for i := range coordinators {
		matches = append(matches, sim.Match{Methods: []rpc.MethodID{sim.RaftAppend}, Group: txn.GroupID(len(workload.SplitKeys()) + 2 + i)})
	}
	for _, match := range matches {
		s.muted = append(s.muted, s.cluster.Intercept(match, sim.Drop))
	}
}

// SetClock implements nemesis.Target.
func (s *Simulation) SetClock(id txn.NodeID, offset time.Duration) error {
	s.cluster.Node(id).SetClock(offset)
	return nil
}

// SetTraps implements Cluster.
func (s *Simulation) SetTraps(points []failpoint.Point) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, t := range s.traps {
		t.Release()
	}
	s.traps = nil
	spent := new(atomic.Bool)
	for _, point := range points {
		s.traps = append(s.traps, s.cluster.At(point, 0, func(h sim.Hit) {
			s.mu.Lock()
			defer s.mu.Unlock()
			if len(s.traps) > 0 && !spent.Swap(true) {
				s.sprung.Store(&Crash{h.Node, h.Point})
				s.cluster.Node(h.Node).Crash()
			}
		}))
	}
	return nil
}

// Sprung implements Cluster.
func (s *Simulation) Sprung() Crash {
	if crash := s.sprung.Load(); crash != nil {
		return *crash
	}
	return Crash{}
}

// ForgetSprung implements Cluster.
func (s *Simulation) ForgetSprung() error {
	s.sprung.Store(nil)
	return nil
}
