// Package failover times how long commits pause when one of three nodes with
// default settings is killed, frozen or restarted.
package failover

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/localcluster"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// Nodes is the size of the cluster.
const Nodes = 3

// waitTimeout bounds each wait. Only a wait that is stuck reaches it.
const waitTimeout = time.Minute

// Signal is a way to take a node away.
type Signal string

// The signals.
const (
	Kill      Signal = "SIGKILL"
	Freeze    Signal = "SIGSTOP"
	Terminate Signal = "SIGTERM"
)

// Rig is a cluster under load.
type Rig struct {
	cluster *localcluster.Cluster
	admin   *client.Client
	load    *load
}

// Start runs binary, which is kvd, with its files in dir.
func Start(ctx context.Context, binary, dir string) (_ *Rig, err error) {
	var layout wire.InitRequest
	for shard := 1; shard < shards; shard++ {
		layout.SplitAt = append(layout.SplitAt, account(shard, 0))
	}
	launching, cancel := context.WithTimeout(ctx, waitTimeout)
	defer cancel()
	r := &Rig{}
	if r.cluster, err = localcluster.Launch(launching, localcluster.Config{Binary: binary, Dir: dir, Nodes: Nodes}, layout); err != nil {
		return nil, err
	}
	r.admin, err = client.Open(launching, r.cluster.Endpoints(), client.Settings{ConnectFor: waitTimeout, Reach: client.OnlyGiven})
	if err != nil {
		r.cluster.Close()
		return nil, err
	}
	r.load, err = startLoad(ctx, r.cluster.Endpoints())
	if err != nil {
		_ = r.admin.Close()
		r.cluster.Close()
		return nil, err
	}
	return r, nil
}

// Close ends the load and the cluster.
func (r *Rig) Close() Tally {
	defer r.cluster.Close()
	_ = r.admin.Close()
	return r.load.stop()
}

// AwaitSpread waits until every node leads a shard, so that losing any of them hurts.
func (r *Rig) AwaitSpread(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, waitTimeout)
	defer cancel()
	for tasks.Sleep(ctx, 100*time.Millisecond) {
		status, err := r.admin.Status(ctx)
		if err != nil {
			return err
		}
		spread := true
		for i, g := range sim.Groups(status) {
			spread = spread && g.Leader == txn.NodeID(i%Nodes+1)
		}
		if spread {
			_, err := r.load.awaitCommits(ctx)
			return err
		}
	}
	return fmt.Errorf("waiting for leaders to return to their nodes: %w", ctx.Err())
}

// Interrupt takes a node away, and brings it back once every shard has
// committed without it. It returns how long that took from the signal or, for
// Terminate, from the node's exit.
func (r *Rig) Interrupt(ctx context.Context, id txn.NodeID, signal Signal) (_ time.Duration, err error) {
	ctx, cancel := context.WithTimeout(ctx, 2*waitTimeout)
	defer cancel()
	n := r.cluster.Nodes[id-1]
	switch signal {
	case Kill:
		err = n.Signal(syscall.SIGKILL)
	case Freeze:
		err = n.Signal(syscall.SIGSTOP)
	case Terminate:
		err = n.Stop(ctx)
	}
	if err != nil {
		return 0, err
	}
	pause, err := r.load.awaitCommits(ctx)
	if signal == Freeze {
		return pause, errors.Join(err, n.Signal(syscall.SIGCONT))
	}
	n.Kill() // waits until it is gone
	return pause, errors.Join(err, n.Start(ctx))
}
