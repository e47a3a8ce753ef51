package jepsen

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/txn"
)

// Simulation is a Cluster inside this process.
type Simulation struct {
	cluster *sim.Cluster
	config  Config
	alarms  alarms
	image   *vfs.MemFS

	mu     sync.Mutex
	random *rand.Rand
	muted  []*sim.Rule // while the coordinators have no quorum
	disarm []func()    // one for each trap that is set
	sprung atomic.Pointer[Crash]
}

// Simulate founds the cluster that a run needs, inside a testing/synctest bubble.
// If log is not nil, it receives the nodes' logs.
func Simulate(ctx context.Context, config Config, log io.Writer) (_ *Simulation, err error) {
	s := &Simulation{config: config, alarms: alarms{config: config}, random: rand.New(rand.NewPCG(config.Seed, 0))}
	handler := slog.NewTextHandler(&s.alarms, &slog.HandlerOptions{Level: slog.LevelError})
	if log != nil {
		handler = slog.NewTextHandler(io.MultiWriter(&s.alarms, log), nil)
	}
	tuning := node.Tuning{SnapshotBytes: config.Tuning.SnapshotBytes, KeepOutcomes: config.Tuning.KeepOutcomes}
	if !config.Tuning.SmallEngines {
		tuning.Sizes = storage.DefaultSizes()
	}
	s.cluster, err = sim.Start(ctx, sim.Config{
		Nodes: config.Nodes, Spares: config.machines() - config.Nodes, Init: config.layout(), Seed: config.Seed, Logger: slog.New(handler),
		Balance: new(config.balance()), History: config.Tuning.History, CopyRate: config.copyRate(), Tuning: tuning,
	})
	if err != nil {
		return nil, err
	}
	s.cluster.SetNoise(s.background())
	return s, nil
}

// Close stops the nodes, and reports those that had failed.
func (s *Simulation) Close() error { return s.cluster.Close() }

// background is the network at its best.
func (s *Simulation) background() sim.Noise {
	return sim.Noise{Drop: 0.002, Double: 0.02, Delay: s.config.Latency, Clients: true}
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

// SaveImage implements Cluster.
func (s *Simulation) SaveImage(id txn.NodeID) error {
	s.image = cloneFiles(s.cluster.Node(id).Files())
	if err := s.image.RemoveAll(s.image.PathJoin(sim.Dir, asideDir)); err != nil {
		return err
	}
	dir, err := s.image.OpenDir(sim.Dir)
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()
	return dir.Sync()
}

// LoadImage implements Cluster.
func (s *Simulation) LoadImage(id txn.NodeID) error {
	s.cluster.Node(id).ReplaceFiles(cloneFiles(s.image))
	return nil
}

func cloneFiles(files *vfs.MemFS) *vfs.MemFS {
	return files.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 100, RNG: rand.New(rand.NewPCG(0, 0))})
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
func (s *Simulation) Health([]txn.NodeID) error { return s.alarms.err() }

// Kill implements nemesis.Target.
func (s *Simulation) Kill(id txn.NodeID) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	failure := s.cluster.Node(id).Err()
	s.crash(id)
	return failure
}

// crash keeps all that was written, unless the world's kills cut the power. Then
// it loses all that was not synced or, one time in three, a random half. The
// caller holds mu.
func (s *Simulation) crash(id txn.NodeID) {
	keptPercent := 100
	if s.config.PowerLoss {
		keptPercent = pick(s.random, []int{0, 0, 50})
	}
	s.cluster.Node(id).CrashKeeping(keptPercent)
}

// Stop implements nemesis.Target.
func (s *Simulation) Stop(ctx context.Context, id txn.NodeID) error {
	n := s.cluster.Node(id)
	failure := n.Err()
	return errors.Join(failure, n.Stop(ctx))
}

// Start implements nemesis.Target.
func (s *Simulation) Start(ctx context.Context, id txn.NodeID) error {
	return s.cluster.Node(id).Start(ctx)
}

// SetPaused implements nemesis.Target.
func (s *Simulation) SetPaused(id txn.NodeID, paused bool) error {
	n := s.cluster.Node(id)
	if paused {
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
	noise := s.background()
	noise.Delay += delay
	s.cluster.SetNoise(noise)
}

// SetNoise implements nemesis.Simulator.
func (s *Simulation) SetNoise(chance float64) {
	noise := s.background()
	noise.Drop += chance
	noise.Double += 2 * chance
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
	s.muted = nil
	if !lost {
		return
	}
	matches := []sim.Match{{Methods: []rpc.MethodID{shard.Prepare.ID}, Group: txn.GroupID(1 + s.random.IntN(s.config.Shards))}}
	for i := range txn.GroupID(s.config.Coordinators) {
		matches = append(matches, sim.Match{Methods: []rpc.MethodID{sim.RaftAppend}, Group: s.cluster.Coordinator() + i})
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

// SetTraps implements Cluster. It also disarms the trap of a partial entry.
func (s *Simulation) SetTraps(points []failpoint.Point) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, disarm := range s.disarm {
		disarm()
	}
	s.disarm = nil
	for _, point := range points {
		trap := s.cluster.At(point, 0, func(h sim.Hit) { s.spring(Crash{Machine: h.Node, Point: h.Point}) })
		s.disarm = append(s.disarm, trap.Release)
	}
	return nil
}

// spring kills a node, unless the traps have been disarmed or have had their victim.
func (s *Simulation) spring(crash Crash) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.disarm) > 0 && s.sprung.CompareAndSwap(nil, &crash) {
		s.crash(crash.Machine)
	}
}

// trapEntry lets an entry reach only the planned machines, and then kills its leader.
func (s *Simulation) trapEntry(plan entryPlan) {
	// A leader may put off sending to a follower that no commit waits for. This outlasts that delay.
	spreadTime := 50*time.Millisecond + 2*s.config.Latency
	passed := make(map[sim.Entry]bool)
	confinement := s.cluster.Confine(func(e sim.Entry) ([]txn.NodeID, bool) {
		if plan.members && !e.Members || passed[e] {
			return nil, false
		}
		passed[e] = true
		return plan.reached, len(passed) > plan.skip
	})
	armed, disarm := context.WithCancel(context.Background())
	s.mu.Lock()
	defer s.mu.Unlock()
	s.disarm = append(s.disarm, disarm)
	go func() {
		defer confinement.Release()
		select {
		case <-armed.Done():
		case e := <-confinement.Chosen():
			if tasks.Sleep(armed, spreadTime) {
				s.spring(Crash{Machine: e.Leader, Entry: fmt.Sprintf("entry %d of group %d (changes members: %t), which could reach only %v", e.Index, e.Group, e.Members, plan.reached)})
			}
		}
	}()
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
