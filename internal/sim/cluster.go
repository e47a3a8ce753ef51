package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/internal/cluster/balancer"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// Config describes a cluster. The zero value is three nodes and one shard.
type Config struct {
	Nodes int
	// Spares is the number of further nodes, which are down at first. Starting a spare
	// makes it join. Its id in the cluster equals its id here only if the spares are
	// started in order.
	Spares  int
	Init    wire.InitRequest
	Seed    uint64
	History time.Duration
	// Tuning is given to every node. Its engine sizes are small by default.
	Tuning node.Tuning
	// Balance, if set, lets the balancer do more than repairs.
	Balance *balancer.Settings
	Logger  *slog.Logger
	// Zones labels the first nodes.
	Zones    []string
	CopyRate int64
	// Failpoints, if set, sees every point that a live node reaches.
	Failpoints func(Hit)
}

// Cluster is a set of nodes and the network between them. It is safe for
// concurrent use, except that one node must not be started twice at once.
type Cluster struct {
	config Config
	nodes  []*Node
	// running counts the deliveries in flight, and the processes that have not closed
	// yet.
	running sync.WaitGroup

	// mu also guards the changing fields of nodes, processes, rules and traps.
	mu     sync.Mutex
	closed bool
	random *rand.Rand
	noise  Noise
	cuts   map[link]time.Time // since when
	rules  []*Rule
	traps  []*Trap
	conns  map[*conn]struct{}

	confinements []*Confinement
}

// Start founds a cluster, and returns when each group serves from the node
// that it prefers.
func Start(ctx context.Context, config Config) (_ *Cluster, err error) {
	if config.Nodes < 0 {
		return nil, fmt.Errorf("a cluster cannot have %d nodes", config.Nodes)
	}
	config.Nodes = cmp.Or(config.Nodes, 3)
	config.Balance = cmp.Or(config.Balance, &balancer.Settings{Still: true})
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	config.Tuning.Sizes = cmp.Or(config.Tuning.Sizes, storage.Sizes{Cache: 8 << 20, Memtable: 1 << 20})
	c := &Cluster{
		config: config, random: rand.New(rand.NewPCG(config.Seed, 0)),
		cuts: make(map[link]time.Time), conns: make(map[*conn]struct{}),
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, c.Close())
		}
	}()
	for i := range config.Nodes + config.Spares {
		n := &Node{cluster: c, id: txn.NodeID(i + 1), files: vfs.NewCrashableMem()}
		n.address.Store(new(fmt.Sprint("n", n.id)))
		c.nodes = append(c.nodes, n)
	}
	for _, n := range c.nodes[:config.Nodes] {
		if err := n.start(ctx, c.Addresses()[:config.Nodes]); err != nil {
			return nil, err
		}
	}
	founder, err := c.Client(ctx, 1)
	if err != nil {
		return nil, err
	}
	initErr := founder.Init(ctx, config.Init)
	if err := errors.Join(initErr, founder.Close()); err != nil {
		return nil, err
	}
	return c, c.AwaitSpread(ctx)
}

// Close stops every node and goroutine. It reports nodes that had failed.
func (c *Cluster) Close() error {
	c.mu.Lock()
	c.closed = true
	c.mu.Unlock()
	var errs []error
	for _, n := range c.nodes {
		errs = append(errs, n.Err())
		n.Crash()
	}
	c.running.Wait()
	return errors.Join(errs...)
}

// Node returns the node with an id from 1 to the size of the cluster.
func (c *Cluster) Node(id txn.NodeID) *Node { return c.nodes[id-1] }

// Host returns the simulated node that runs a member of the cluster, or nil. If
// several members in the status have had the same address, only the newest runs there.
func (c *Cluster) Host(s *wire.StatusReply, member txn.NodeID) *Node {
	i := slices.IndexFunc(s.Nodes, func(n wire.NodeStatus) bool { return n.ID == member })
	if i < 0 {
		return nil
	}
	address := s.Nodes[i].Address
	replaced := slices.ContainsFunc(s.Nodes[i+1:], func(n wire.NodeStatus) bool { return n.Address == address })
	if replaced {
		return nil
	}
	n, _ := c.find(address)
	return n
}

// Nodes returns every node, in order of id.
func (c *Cluster) Nodes() []*Node { return c.nodes }

// Coordinator returns the first coordinator group.
func (c *Cluster) Coordinator() txn.GroupID { return txn.GroupID(len(c.config.Init.SplitAt) + 2) }

// Catalog returns the group that issues timestamps.
func (c *Cluster) Catalog() txn.GroupID {
	return c.Coordinator() + txn.GroupID(max(c.config.Init.Coordinators, 1))
}

// Addresses returns the addresses of the given nodes, or of all.
func (c *Cluster) Addresses(ids ...txn.NodeID) []string {
	var addresses []string
	for _, id := range ids {
		addresses = append(addresses, c.Node(id).Address())
	}
	if len(ids) == 0 {
		for _, n := range c.nodes {
			addresses = append(addresses, n.Address())
		}
	}
	return addresses
}

func (c *Cluster) find(address string) (*Node, error) {
	for _, n := range c.nodes {
		if n.Address() == address {
			return n, nil
		}
	}
	return nil, txn.NotSent.Errorf("there is no node at %q", address)
}

func (c *Cluster) locked(fn func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	fn()
}
