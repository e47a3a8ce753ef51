package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/loadgen"
	"github.com/kvd-db/kvd/internal/localcluster"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
)

// kvdCluster is kvd processes, and a client.
type kvdCluster struct {
	*localcluster.Cluster
	deployment
	db *kv.DB
}

// startKVD starts a cluster whose shards split data evenly. Every setting is the
// default, except that shards do not split by themselves. They do not merge
// either, because their boundaries were given to init.
func (s *settings) startKVD(ctx context.Context, dir string, nodes int, data loadgen.Data, shards int, args ...string) (*kvdCluster, error) {
	args = append([]string{"--shard-size", "1024GiB", "--shard-load", "1000000000"}, args...)
	var layout wire.InitRequest
	for i := 1; i < shards; i++ {
		layout.SplitAt = append(layout.SplitAt, data.Key(i*data.Keys/shards))
	}
	cluster, err := localcluster.Launch(ctx, localcluster.Config{Binary: s.kvd, Dir: dir, Nodes: nodes, Args: args}, layout)
	if err != nil {
		return nil, err
	}
	db, err := kv.Open(ctx, cluster.Endpoints())
	if err != nil {
		cluster.Close()
		return nil, err
	}
	c := &kvdCluster{Cluster: cluster, db: db}
	c.store = loadgen.KVD{DB: db}
	c.stop = func() {
		_ = db.Close() // the cluster is about to be removed
		cluster.Close()
	}
	for _, n := range cluster.Nodes {
		c.servers = append(c.servers, processID(n.PID()))
	}
	return c, nil
}

func (s *settings) kvdSystem(name string, args ...string) system {
	return system{name: name, start: func(ctx context.Context, dir string) (*deployment, error) {
		c, err := s.startKVD(ctx, dir, 3, accounts(), 4, args...)
		if err != nil {
			return nil, err
		}
		return &c.deployment, nil
	}}
}

// withKVD runs fn on a new cluster of three that holds data.
func (s *settings) withKVD(ctx context.Context, data loadgen.Data, shards int, args []string, fn func(*kvdCluster) error) error {
	return s.withNodes(ctx, 3, data, shards, args, fn)
}

func (s *settings) withNodes(ctx context.Context, nodes int, data loadgen.Data, shards int, args []string, fn func(*kvdCluster) error) error {
	return s.inScratch(func(dir string) error {
		c, err := s.startKVD(ctx, dir, nodes, data, shards, args...)
		if err != nil {
			return err
		}
		defer c.stop()
		if err := data.Load(ctx, c.store); err != nil {
			return err
		}
		return fn(c)
	})
}

func (c *kvdCluster) withAdmin(ctx context.Context, fn func(*client.Client) error) error {
	admin, err := client.Open(ctx, c.Endpoints(), client.Settings{ConnectFor: time.Minute})
	if err != nil {
		return err
	}
	err = fn(admin)
	return errors.Join(err, admin.Close())
}

// tally is the sum of the nodes' counters, and of the groups' terms.
type tally struct {
	wire.Counters
	terms uint64
}

func (c *kvdCluster) tally(ctx context.Context) (t tally, err error) {
	var status *wire.StatusReply
	err = c.withAdmin(ctx, func(admin *client.Client) (err error) {
		status, err = admin.Status(ctx)
		return err
	})
	if err != nil {
		return t, err
	}
	for _, n := range status.Nodes {
		if !n.Live {
			return t, fmt.Errorf("node %d did not answer", n.ID)
		}
		t.Entries += n.Counters.Entries
		t.Syncs += n.Counters.Syncs
		t.Calls += n.Counters.Calls
		t.Refused += n.Counters.Refused
	}
	for _, g := range append(append(status.Shards, status.Coordinators...), status.Catalog) {
		t.terms += uint64(g.Term)
	}
	return t, nil
}

// counting returns how the tally changed during fn.
func (c *kvdCluster) counting(ctx context.Context, fn func() error) (tally, error) {
	before, err := c.tally(ctx)
	if err != nil {
		return tally{}, err
	}
	if err := fn(); err != nil {
		return tally{}, err
	}
	after, err := c.tally(ctx)
	return tally{wire.Counters{
		Entries: after.Entries - before.Entries, Syncs: after.Syncs - before.Syncs,
		Calls: after.Calls - before.Calls, Refused: after.Refused - before.Refused,
	}, after.terms - before.terms}, err
}
