// Package demo implements kvd demo: a narrated transfer that survives a crash, on
// three real processes. demo.go has the numbered steps, and bank.go has their
// transactions. keep.go and dashboard.go are what --keep adds.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/cluster/health"
	"github.com/kvd-db/kvd/internal/localcluster"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
)

const (
	// timeLimit bounds the steps, so that the demo fails on a machine that cannot run them.
	timeLimit  = 2 * time.Minute
	pollPeriod = 20 * time.Millisecond
)

// Config says how to run the demo.
type Config struct {
	// Binary is the kvd to start.
	Binary string
	Out    io.Writer
	// Keep leaves the cluster up until the context ends.
	Keep bool
	// Keyboard, if set, is the terminal. While the cluster is kept up, each line that
	// is typed kills a leader.
	Keyboard io.Reader
}

type demo struct {
	Config
	cluster *localcluster.Cluster
	client  *client.Client
	total   int // of the opening balances
}

// Run runs the demo, and then stops the nodes and removes their data. The end of
// ctx is not an error.
func Run(ctx context.Context, config Config) (err error) {
	dir, err := os.MkdirTemp("", "kvd-demo-")
	if err != nil {
		return err
	}
	d := &demo{Config: config}
	defer func() {
		err = errors.Join(err, os.RemoveAll(dir))
		if err == nil {
			d.say("\nStopped the nodes and removed %s.", dir)
		}
	}()
	if d.cluster, err = localcluster.New(localcluster.Config{Binary: config.Binary, Dir: dir, Nodes: 3}); err != nil {
		return err
	}
	defer d.cluster.Close()
	if d.Keep {
		err = d.cluster.ReserveHTTP()
	}
	if err == nil {
		err = d.runSteps(ctx)
	}
	if ctx.Err() != nil {
		d.say("\nInterrupted.")
		return nil
	}
	if err != nil || !d.Keep {
		return err
	}
	err = d.keepRunning(ctx)
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func (d *demo) say(format string, args ...any) { _, _ = fmt.Fprintf(d.Out, format+"\n", args...) }

func (d *demo) runSteps(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, timeLimit)
	defer cancel()
	defer d.disconnect()
	for _, step := range []func(context.Context) error{d.start, d.openAccounts, d.plainTransfer, d.crashTransfer, d.restart} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (d *demo) connect(ctx context.Context, endpoints ...string) (err error) {
	d.disconnect()
	d.client, err = client.Open(ctx, endpoints, client.Settings{ConnectFor: timeLimit})
	return err
}

func (d *demo) disconnect() {
	if d.client != nil {
		_ = d.client.Close() // fails only through Settings.OnClose
	}
}

// await returns the first status in which every group has a leader and at
// least live nodes answer.
func (d *demo) await(ctx context.Context, live int) (*wire.StatusReply, error) {
	for {
		status, err := d.client.Status(ctx)
		if err != nil {
			return nil, err
		}
		if report := health.Of(status); len(report.Unavailable) == 0 && len(status.Nodes)-len(report.Down) >= live {
			return status, nil
		}
		if !tasks.Sleep(ctx, pollPeriod) {
			return nil, fmt.Errorf("waiting for the cluster to elect leaders: %w", ctx.Err())
		}
	}
}

func (d *demo) start(ctx context.Context) error {
	d.say("1. Start three nodes, with accounts A-M on one shard and N-Z on another.")
	if err := d.cluster.Start(ctx); err != nil {
		return err
	}
	if err := d.cluster.Init(ctx, wire.InitRequest{SplitAt: [][]byte{[]byte("n")}}); err != nil {
		return err
	}
	if err := d.connect(ctx, d.cluster.Endpoints()...); err != nil {
		return err
	}
	status, err := d.await(ctx, len(d.cluster.Nodes))
	if err != nil {
		return err
	}
	for _, n := range status.Nodes {
		d.say("   node %d is process %d, at %s", n.ID, d.cluster.Nodes[n.ID-1].PID(), n.Address)
	}
	for _, g := range health.Groups(status) {
		d.say("   %-13s  leader: node %d  replicas: %v", g.Name, g.Leader, g.Replicas)
	}
	return nil
}

func (d *demo) plainTransfer(ctx context.Context) error {
	d.say("\n3. Move 10 from %s to %s: two-phase commit across both shards.", payer, payee)
	if err := d.transfer(ctx, 10, func() {}); err != nil {
		return err
	}
	return d.audit(ctx)
}

func (d *demo) crashTransfer(ctx context.Context) error {
	status, err := d.await(ctx, len(d.cluster.Nodes))
	if err != nil {
		return err
	}
	leader := status.Coordinators[0].Leader
	victim := d.cluster.Nodes[leader-1]
	// An open transaction dies with its home, so the transfer goes through another node.
	gateway := status.Nodes[int(leader)%len(status.Nodes)]
	if err := d.connect(ctx, gateway.Address); err != nil {
		return err
	}
	d.say("\n4. Move 25 more, through node %d, and crash the coordinator's leader in the middle.", gateway.ID)
	killVictim := func() {
		if victim.Running() {
			victim.Kill()
			d.say("   killed node %d (process %d) with SIGKILL; sending the commit", leader, victim.PID())
		}
	}
	if err := d.transfer(ctx, 25, killVictim); err != nil {
		return err
	}
	if status, err = d.await(ctx, len(d.cluster.Nodes)-1); err != nil {
		return err
	}
	d.say("   node %d now leads the coordinator; the cluster is %s", status.Coordinators[0].Leader, health.Of(status))
	return d.audit(ctx)
}

func (d *demo) restart(ctx context.Context) error {
	d.say("\n5. Restart the killed node.")
	if err := d.cluster.Start(ctx); err != nil {
		return err
	}
	status, err := d.await(ctx, len(d.cluster.Nodes))
	if err != nil {
		return err
	}
	d.say("   the cluster is %s", health.Of(status))
	for {
		report, err := d.client.Check(ctx)
		if err != nil {
			return err
		}
		// A replica that is still catching up may give no hash yet.
		err = health.CheckReplicas(report)
		if err == nil {
			d.say("   it has caught up: in each of the %d groups, all replicas hash alike", len(report.Groups))
			return nil
		}
		if errors.Is(err, health.ErrDiverged) || !tasks.Sleep(ctx, pollPeriod) {
			return err
		}
	}
}
