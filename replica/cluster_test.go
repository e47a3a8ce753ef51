package replica

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

const (
	testCluster txn.ClusterID = 7
	testGroup   txn.GroupID   = 1
)

// layout describes a test's cluster. Node 1 is elected first.
type layout struct {
	voters, learners int
	// preferred keeps node 1 the preferred leader after that.
	preferred bool
	// cutting cuts the log at every tick.
	cutting bool
	// bolt uses the Bolt store, on the real file system. Its power cannot be cut.
	bolt bool
}

// cluster is one group on virtual time. Its durations are exact, whatever the
// load on the machine, and a goroutine that outlives it fails the test.
type cluster struct {
	*testing.T
	layout
	network *network
	nodes   map[txn.NodeID]*node
	disks   map[txn.NodeID]*vfs.MemFS
	paths   map[txn.NodeID]string // of the directories, with bolt
	hook    atomic.Pointer[func(*node, failpoint.Point)]
	busy    atomic.Bool
	acked   []string // what write has had acknowledged
}

type node struct {
	*Replica
	id       txn.NodeID
	dir      *storage.Dir
	engines  *storage.Engines
	peers    *rpc.Peers
	host     *Host
	toy      *toy
	handlers *tasks.Group
	syncing  gate
	disk     *vfs.MemFS
	remains  atomic.Pointer[vfs.MemFS] // what a power cut left of disk
	dead     atomic.Bool
	failure  atomic.Pointer[error]
	installs atomic.Int64
}

// bubble runs test on virtual time. Pebble pools channels, which must not pass
// from one bubble to another, and two collections empty a pool.
func bubble(t *testing.T, test func(*testing.T)) {
	emptyPools := func() { runtime.GC(); runtime.GC() }
	emptyPools()
	defer emptyPools()
	synctest.Test(t, test)
}

func run(t *testing.T, l layout, test func(*cluster)) {
	bubble(t, func(t *testing.T) {
		c := &cluster{
			T: t, layout: l, nodes: make(map[txn.NodeID]*node), disks: make(map[txn.NodeID]*vfs.MemFS), paths: make(map[txn.NodeID]string),
			network: &network{nodes: make(map[string]*node), isolated: make(map[txn.NodeID]bool)},
		}
		defer func() {
			for id := range c.nodes {
				c.stop(id)
			}
		}()
		ids := c.ids()
		for _, id := range slices.Backward(ids) {
			c.disks[id] = vfs.NewCrashableMem()
			if l.bolt {
				c.paths[id] = t.TempDir()
			}
			n := c.open(id, true)
			b := n.engines.Data.NewBatch()
			c.must(Seed(b, testGroup, Members{Voters: founders(ids[:l.voters]), Learners: founders(ids[l.voters:])}))
			c.must(b.Commit(pebble.NoSync))
			c.must(b.Close())
			c.must(c.launch(n))
		}
		first := c.nodes[1]
		if !l.preferred && l.voters > 1 {
			c.must(first.instance.Load().campaign(t.Context(), first.self))
		}
		c.lead(1)
		test(c)
	})
}

func founders(ids []txn.NodeID) (members []txn.Member) {
	for _, id := range ids {
		members = append(members, txn.Member{Node: id})
	}
	return members
}

func (c *cluster) must(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

func (c *cluster) ids() (ids []txn.NodeID) {
	for i := range c.voters + c.learners {
		ids = append(ids, txn.NodeID(i+1))
	}
	return ids
}

// open opens a node's directory, and does not start its replica.
func (c *cluster) open(id txn.NodeID, fresh bool) *node {
	c.Helper()
	n := &node{id: id, disk: c.disks[id], handlers: tasks.New()}
	fail := func(err error) { n.failure.CompareAndSwap(nil, &err) }
	logger := slog.New(slog.DiscardHandler)
	var err error
	if c.bolt {
		n.dir, err = storage.OpenDirWith(vfs.Default, c.paths[id], storage.BoltRaftStore)
	} else {
		n.dir, err = storage.OpenDir(stallingFS{n.disk, &n.syncing}, "/kvd")
	}
	c.must(err)
	c.must(storage.WriteIdentity(n.dir, &id))
	n.engines, err = n.dir.OpenEngines(fresh, storage.Sizes{Cache: 1 << 20, Memtable: 4 << 20}, logger, fail)
	c.must(err)
	addresses := make(map[txn.NodeID]string)
	for _, id := range c.ids() {
		addresses[id] = address(id)
	}
	n.peers = rpc.NewPeers(testCluster, id, addresses, port{c.network, n})
	n.toy = &toy{db: n.engines.Data}
	config := Config{
		Peers: n.peers, Engines: n.engines, Logger: logger, SnapshotBytes: 1 << 40,
		Run: txn.RunID(id), RunOf: func(node txn.NodeID) txn.RunID { return txn.RunID(node) },
		Fit: func(txn.NodeID) bool { return true }, Busy: c.busy.Load, Fail: fail,
		Failpoints: func(point failpoint.Point, _ txn.GroupID, _ txn.ID) {
			if point == failpoint.SnapshotAfterIngest {
				n.installs.Add(1)
			}
			if hook := c.hook.Load(); hook != nil {
				(*hook)(n, point)
			}
		},
	}
	if c.cutting {
		config.SnapshotBytes = 1
	}
	n.host = NewHost(config)
	c.nodes[id] = n
	return n
}

func (c *cluster) launch(n *node) (err error) {
	options := Options{Group: testGroup, Name: "toy", Machine: n.toy, SpanOwner: n.toy}
	if c.preferred {
		options.Preferred = 1
	}
	if n.Replica, err = n.host.Start(options); err == nil {
		c.network.attach(n)
	}
	return err
}

func (c *cluster) start(id txn.NodeID) *node {
	c.Helper()
	n := c.open(id, false)
	c.must(c.launch(n))
	return n
}

// cutPower silences the node, and keeps only what it has synced for its next start.
func (n *node) cutPower() {
	if !n.dead.Swap(true) {
		n.remains.Store(n.disk.CrashClone(vfs.CrashCloneCfg{}))
	}
}

func (c *cluster) crash(id txn.NodeID) {
	c.nodes[id].cutPower()
	c.stop(id)
}

func (c *cluster) stop(id txn.NodeID) {
	n := c.nodes[id]
	delete(c.nodes, id)
	n.dead.Store(true)
	n.syncing.open()
	n.toy.applying.open()
	n.host.Stop()
	n.handlers.Close()
	c.must(n.engines.Close())
	c.must(n.dir.Close())
	if remains := n.remains.Load(); remains != nil {
		c.disks[id] = remains
	}
	if failure := n.failure.Load(); failure != nil {
		c.Errorf("node %d failed: %v", id, *failure)
	}
}

// expectFailure waits for the node to report a fault that mentions want.
func (c *cluster) expectFailure(n *node, want string) {
	c.Helper()
	c.await("a failure", func() bool { return n.failure.Load() != nil })
	synctest.Wait()
	if err := *n.failure.Swap(nil); !strings.Contains(err.Error(), want) {
		c.Fatalf("the node failed with %q, want %q", err, want)
	}
}

func (c *cluster) within(limit time.Duration, what string, done func() bool) {
	c.Helper()
	for start := time.Now(); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Since(start) > limit {
			c.Fatalf("waited %v for %s", limit, what)
		}
	}
}

func (c *cluster) await(what string, done func() bool) {
	c.Helper()
	c.within(30*time.Second, what, done)
}

// lead waits until one of the nodes, or any node if none is named, serves.
func (c *cluster) lead(among ...txn.NodeID) (l *Lead) {
	c.Helper()
	c.await("a leader", func() bool {
		for id, n := range c.nodes {
			if len(among) == 0 || slices.Contains(among, id) {
				l, _ = n.serving()
				if l != nil {
					return true
				}
			}
		}
		return false
	})
	return l
}

// write commits count commands, one entry each, padded to size bytes.
func (c *cluster) write(l *Lead, count, size int) {
	c.Helper()
	for range count {
		command := fmt.Sprintf("%d.", len(c.acked))
		command += strings.Repeat("x", max(size-len(command), 0))
		ctx, cancel := context.WithTimeout(c.Context(), 30*time.Second)
		_, err := l.Propose([]byte(command), Prompt, nil).Wait(ctx)
		cancel()
		c.must(err)
		c.acked = append(c.acked, command)
	}
}

// cutPast writes until the leader's log no longer holds the entry.
func (c *cluster) cutPast(l *Lead, index Index) {
	c.Helper()
	c.await("the log to be cut", func() bool {
		c.write(l, 1, 0)
		time.Sleep(tickPeriod)
		first, _ := l.replica.store.bounds()
		return first > index
	})
}

func (n *node) lastIndex() Index {
	_, last := n.store.bounds()
	return last
}

// converge checks that every node comes to hold exactly what was acknowledged,
// and that their hashes agree.
func (c *cluster) converge() {
	c.Helper()
	l := c.lead()
	for id, n := range c.nodes {
		c.await("a node to catch up", func() bool { return n.appliedIndex() >= l.replica.appliedIndex() })
		list, err := n.toy.list()
		c.must(err)
		if !slices.Equal(list, c.acked) {
			c.Fatalf("node %d holds %.8q, want %.8q", id, list, c.acked)
		}
	}
	if sums := c.hashes(l); len(slices.CompactFunc(sums, bytes.Equal)) != 1 {
		c.Fatal("the replicas' hashes differ")
	}
}

func (c *cluster) hashes(l *Lead) (sums [][]byte) {
	c.Helper()
	index, err := Checkpoint(c.Context(), l.instance.peer(l.replica.host.self()))
	c.must(err)
	for id, n := range c.nodes {
		sum, err := Hash(c.Context(), n.peers.To(id, testGroup), index)
		c.must(err)
		sums = append(sums, sum)
	}
	return sums
}

// spawn runs fn in the background, and delivers its error.
func spawn(fn func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- fn() }()
	return done
}
