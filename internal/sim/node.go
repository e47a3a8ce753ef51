package sim

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/txn"
)

// Dir is the data directory on every node's disk.
const Dir = "/kvd"

// Node is a machine: a disk, a clock and, while it is up, a process.
type Node struct {
	cluster *Cluster
	id      txn.NodeID
	offset  atomic.Int64 // how far its clock is ahead, as a time.Duration
	moves   atomic.Int64 // how often it has changed address
	address atomic.Pointer[string]
	full    atomic.Bool
	failure atomic.Pointer[DiskFailure]

	filesMu sync.Mutex // held while a crash replaces files
	files   *vfs.MemFS
	process *process
}

// process is one run of a node. Goroutines cannot be killed, so a crashed process
// keeps running until it has closed. Meanwhile it reaches neither the network nor
// the disk that the next process will use.
type process struct {
	host    *Node
	node    atomic.Pointer[node.Node] // nil while it starts
	started chan struct{}
	ctx     context.Context
	exit    context.CancelFunc

	frozen, stalled barrier
	frozenAt        time.Time
	stranded        bool
	heartbeats      heartbeatReplies
}

// ID is the node's place in the simulation. That is its id in the cluster too,
// unless it was wiped or joined out of order: see Cluster.Host.
func (n *Node) ID() txn.NodeID { return n.id }

// Address is where the node is dialled.
func (n *Node) Address() string { return *n.address.Load() }

// Readdress crashes the node and gives it a new address. Nobody has the old one.
func (n *Node) Readdress() {
	n.Crash()
	n.address.Store(new(fmt.Sprintf("n%d-%d", n.id, n.moves.Add(1))))
}

func (n *Node) zone() string {
	if zones := n.cluster.config.Zones; int(n.id) <= len(zones) {
		return zones[n.id-1]
	}
	return ""
}

func (n *Node) current() (p *process) {
	n.cluster.locked(func() { p = n.process })
	return p
}

func (p *process) alive() bool { return p.host.current() == p }

// Up reports whether the node has been started, and not stopped or crashed.
func (n *Node) Up() bool { return n.current() != nil }

// Err says why a node that is up has taken itself out of service, if it has.
func (n *Node) Err() error {
	if p := n.current(); p != nil && p.node.Load() != nil {
		return p.node.Load().Err()
	}
	return nil
}

// Files returns the node's disk. A crash or a wipe replaces it.
func (n *Node) Files() *vfs.MemFS {
	n.filesMu.Lock()
	defer n.filesMu.Unlock()
	return n.files
}

// Start runs the node on what its disk holds, unless it is up.
func (n *Node) Start(ctx context.Context) error { return n.start(ctx, n.cluster.Addresses()) }

// StartWithoutJoining is Start without a list of nodes to join.
func (n *Node) StartWithoutJoining(ctx context.Context) error { return n.start(ctx, nil) }

func (n *Node) start(ctx context.Context, join []string) error {
	c := n.cluster
	p, files, err := n.spawn()
	if p == nil {
		return err
	}
	running, err := node.Start(ctx, node.Config{
		Dir: Dir, Advertise: n.Address(), Join: join, History: c.config.History, Tuning: c.config.Tuning, Balance: *c.config.Balance,
		Zone: n.zone(), CopyRate: c.config.CopyRate,
		Logger: c.config.Logger.With("at", n.Address()), FS: disk{files, p}, Network: p, Failpoints: p.hit,
		Wall: func() time.Time { return time.Now().Add(time.Duration(n.offset.Load())) },
	})
	p.node.Store(running)
	close(p.started)
	if err != nil {
		n.Crash()
		return fmt.Errorf("starting %s: %w", n.Address(), err)
	}
	return nil
}

func (n *Node) spawn() (*process, *vfs.MemFS, error) {
	n.filesMu.Lock()
	defer n.filesMu.Unlock()
	n.cluster.mu.Lock()
	defer n.cluster.mu.Unlock()
	if n.cluster.closed {
		return nil, nil, txn.Closed.Errorf("the cluster was closed")
	}
	if n.process != nil {
		return nil, nil, nil
	}
	n.process = &process{host: n, started: make(chan struct{})}
	n.process.ctx, n.process.exit = context.WithCancel(context.Background())
	n.cluster.running.Add(1) // until process.close
	return n.process, n.files, nil
}

func (n *Node) detach() (p *process) {
	n.cluster.locked(func() {
		p = n.process
		n.process = nil
	})
	return p
}

func (p *process) close() error {
	defer p.host.cluster.running.Done()
	p.exit()
	<-p.started
	if running := p.node.Load(); running != nil {
		return running.Close()
	}
	return nil
}

// Stop hands leadership over and closes the node, as SIGTERM does.
func (n *Node) Stop(ctx context.Context) error {
	if p := n.current(); p != nil && p.node.Load() != nil {
		p.node.Load().Drain(ctx)
	}
	if p := n.detach(); p != nil {
		return p.close()
	}
	return nil
}

// Crash cuts the power: whatever was not synced is lost. It does not wait for
// the node's goroutines, so one of them may call it.
func (n *Node) Crash() { n.CrashKeeping(0) }

// CrashKeeping is Crash, but each unsynced block and directory entry survives
// with the given chance. A hundred percent is SIGKILL.
func (n *Node) CrashKeeping(percent int) {
	n.filesMu.Lock()
	defer n.filesMu.Unlock()
	// Detach the process first, or it could acknowledge a write that the copy of
	// the disk lacks.
	p := n.detach()
	if p == nil {
		return
	}
	var seed uint64
	n.cluster.locked(func() { seed = n.cluster.random.Uint64() })
	n.files = n.files.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: percent, RNG: rand.New(rand.NewPCG(seed, 0))})
	p.exit()
	go func() { _ = p.close() }() // counted in running; its disk is discarded
}

// Wipe crashes the node and empties its disk.
func (n *Node) Wipe() { n.ReplaceFiles(vfs.NewCrashableMem()) }

// ReplaceFiles crashes the node and gives it another disk.
func (n *Node) ReplaceFiles(files *vfs.MemFS) {
	n.Crash()
	n.filesMu.Lock()
	defer n.filesMu.Unlock()
	n.files = files
}

// change calls fn with the node's process, under the cluster's lock. It does
// nothing if the node is down.
func (n *Node) change(fn func(*process)) {
	n.cluster.locked(func() {
		if n.process != nil {
			fn(n.process)
		}
	})
}

// Freeze stands for SIGSTOP: the node's messages and failpoints wait for Thaw.
// Its timers run on, but as with Strand it does not notice that it has lost
// its followers.
func (n *Node) Freeze() {
	n.change(func(p *process) {
		if p.frozen.shut() {
			p.frozenAt = time.Now()
		}
	})
}

// Thaw ends Freeze.
func (n *Node) Thaw() { n.change(func(p *process) { p.frozen.open() }) }

// Strand cuts the node off from the others until Heal, and answers its heartbeats
// with copies of old replies. The node goes on believing that it leads, and
// clients can still reach it, which is the worst case for a stale read. This works
// only for groups in which the node has sent a heartbeat. A second without faults
// ensures that it has.
func (n *Node) Strand() {
	n.change(func(p *process) { p.stranded = true })
	n.cluster.Isolate(n.id)
}

// SetClock puts the node's wall clock ahead of the true time, or behind it.
func (n *Node) SetClock(offset time.Duration) { n.offset.Store(int64(offset)) }
