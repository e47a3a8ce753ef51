package demo

import (
	"bufio"
	"context"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

const (
	transferPause = 50 * time.Millisecond
	// transferTimeout outlasts an election.
	transferTimeout = 10 * time.Second
	// downTime is long enough to see on the dashboard.
	downTime    = 8 * time.Second
	watchPeriod = 250 * time.Millisecond
)

// keepRunning leaves the cluster up until ctx ends, with a dashboard and some
// traffic.
func (d *demo) keepRunning(ctx context.Context) error {
	if err := d.connect(ctx, d.cluster.Endpoints()...); err != nil {
		return err
	}
	defer d.disconnect()
	background := tasks.New()
	defer background.Close()
	url, err := d.serveDashboard(background)
	if err != nil {
		return err
	}
	background.Go(func() {
		ctx := background.Context()
		for tasks.Sleep(ctx, transferPause+rand.N(transferPause)) {
			d.trade(ctx)
		}
	})
	d.say("\nThe cluster stays up until Ctrl-C, while %s and %s trade small sums.", tradeLow, tradeHigh)
	d.say("   dashboard: %s", url)
	if d.Keyboard != nil {
		d.say("To watch a failover, press Enter. Or kill any node: it is restarted after %v.", downTime)
	} else {
		d.say("To watch a failover, kill any node: it is restarted after %v.", downTime)
	}
	d.sayProcesses()
	d.say("In another terminal:\n   export KVCTL_ENDPOINTS=%s\n   kvctl status\n   kvctl scan", strings.Join(d.cluster.Endpoints(), ","))
	return d.supervise(ctx)
}

func (d *demo) sayProcesses() {
	for i, n := range d.cluster.Nodes {
		d.say("   kill -9 %d   # node %d", n.PID(), i+1)
	}
}

// trade makes one small transfer across the shards. It ignores a failure, which
// the dashboard shows.
func (d *demo) trade(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, transferTimeout)
	defer cancel()
	_, _ = d.client.Update(ctx, func(t *client.Txn) error {
		keys := [][]byte{[]byte(tradeLow), []byte(tradeHigh)}
		balances, err := readBalances(ctx, t, keys)
		if err != nil {
			return err
		}
		amount := 1 + rand.N(5)
		if balances[0] < balances[1] {
			amount = -amount
		}
		if err := t.Write(setBalance(tradeLow, balances[0]-amount)); err != nil {
			return err
		}
		return t.Write(setBalance(tradeHigh, balances[1]+amount))
	})
}

// presses returns a channel that is signalled for each line typed. Its goroutine
// ends only with the process, because a read from a terminal cannot be
// interrupted.
func (d *demo) presses() <-chan struct{} {
	pressed := make(chan struct{}, 1)
	if d.Keyboard != nil {
		go func() {
			lines := bufio.NewScanner(d.Keyboard)
			for lines.Scan() {
				tasks.Signal(pressed)
			}
		}()
	}
	return pressed
}

// supervise kills a leader on request, and restarts whichever nodes die.
func (d *demo) supervise(ctx context.Context) error {
	pressed := d.presses()
	diedAt := make([]time.Time, len(d.cluster.Nodes))
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-pressed:
			d.killLeader(ctx)
		case <-time.After(watchPeriod):
		}
		for i, n := range d.cluster.Nodes {
			switch {
			case n.Running() || ctx.Err() != nil:
			case diedAt[i].IsZero():
				diedAt[i] = time.Now()
				d.say("node %d is down", i+1)
			case time.Since(diedAt[i]) >= downTime:
				if err := n.Start(ctx); err != nil {
					return err
				}
				diedAt[i] = time.Time{}
				d.say("node %d is back, as process %d", i+1, n.PID())
			}
		}
	}
}

func (d *demo) killLeader(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	status, err := d.await(ctx, len(d.cluster.Nodes))
	if err != nil {
		d.say("wait until all the nodes are up: a majority must survive")
		return
	}
	if leader := status.Coordinators[0].Leader; leader <= txn.NodeID(len(d.cluster.Nodes)) {
		d.say("killing node %d, the coordinator's leader", leader)
		d.cluster.Nodes[leader-1].Kill()
	}
}
