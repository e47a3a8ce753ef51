// Package kvtest runs a kvd cluster inside a test, and breaks it on request.
//
//	cluster := kvtest.Start(t, kvtest.SplitAt([]byte("n")))
//	db := cluster.DB()
//	cluster.Stop(1)
//	// The code under test goes on using db.
//
// The nodes are the real ones, in real time. Their disks and network are in
// memory, so a cluster needs no ports or files, and tests may run in parallel.
//
// Nodes are numbered from 1. A mistake, such as a node that does not exist,
// fails the test with Fatal, so call the methods from the test's goroutine.
package kvtest

import (
	"context"
	"testing"

	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/txn"
)

const maxNodes = 15

// Option configures Start.
type Option struct{ apply func(*sim.Config) }

// Nodes sets the size of the cluster, from 1 to 15. The default is 3. Each
// shard has three replicas, or one on each node of a smaller cluster.
func Nodes(n int) Option { return Option{func(c *sim.Config) { c.Nodes = n }} }

// SplitAt starts a new shard at each key. The default is one shard.
func SplitAt(keys ...[]byte) Option { return Option{func(c *sim.Config) { c.Init.SplitAt = keys }} }

// Cluster is a running cluster.
type Cluster struct {
	t   testing.TB
	sim *sim.Cluster
	db  *kv.DB
}

// Start returns an empty cluster that is ready to serve. It is removed when
// the test ends.
func Start(t testing.TB, options ...Option) *Cluster {
	t.Helper()
	config := sim.Config{Nodes: 3}
	for _, option := range options {
		if option.apply != nil {
			option.apply(&config)
		}
	}
	if config.Nodes < 1 || config.Nodes > maxNodes {
		t.Fatalf("kvtest: a cluster has 1 to %d nodes, not %d", maxNodes, config.Nodes)
	}
	c := &Cluster{t: t}
	var err error
	c.sim, err = sim.Start(context.Background(), config)
	c.check(err)
	t.Cleanup(func() { c.check(c.sim.Close()) })
	c.db, err = c.sim.Open(context.Background())
	c.check(err)
	t.Cleanup(func() { c.check(c.db.Close()) })
	return c
}

// DB returns the cluster's client, which knows every node. It is closed when
// the test ends.
func (c *Cluster) DB() *kv.DB { return c.db }

// Stop stops a node as a loss of power would, so its disk keeps only what was synced.
// It does nothing to a node that is already stopped.
func (c *Cluster) Stop(node int) {
	c.t.Helper()
	c.sim.Node(c.id(node)).Crash()
}

// Restart starts a node from its disk, and first stops it if it is running. It does
// not wait for the node to catch up.
func (c *Cluster) Restart(node int) {
	c.t.Helper()
	c.Stop(node)
	c.check(c.sim.Node(c.id(node)).Start(context.Background()))
}

// Partition cuts the given nodes off from the others, in addition to earlier
// partitions. The DB still reaches both sides.
func (c *Cluster) Partition(nodes ...int) {
	c.t.Helper()
	var side []txn.NodeID
	for _, node := range nodes {
		side = append(side, c.id(node))
	}
	c.sim.Isolate(side...)
}

// Heal ends every partition. Stopped nodes stay stopped.
func (c *Cluster) Heal() { c.sim.Heal() }

func (c *Cluster) id(node int) txn.NodeID {
	c.t.Helper()
	if size := len(c.sim.Nodes()); node < 1 || node > size {
		c.t.Fatalf("kvtest: there is no node %d; the nodes are 1 to %d", node, size)
	}
	return txn.NodeID(node)
}

func (c *Cluster) check(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatalf("kvtest: %v", err)
	}
}
