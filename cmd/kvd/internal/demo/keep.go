package demo

import (
	"bufio"
	"context"
	"errors"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

const (
	transferPause = 50 * time.Millisecond
	// transferTime outlasts an election.
	transferTime = 10 * time.Second
	// downTime is long enough to see on the dashboard.
	downTime    = 8 * time.Second
	watchPeriod = 250 * time.Millisecond
)

// keep leaves the cluster up until ctx ends, with something to watch.
func (d *demo) keep(ctx context.Context) error {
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
		for ctx := background.Context(); tasks.Sleep(ctx, transferPause+rand.N(transferPause)); {
			d.shuffle(ctx)
		}
	})
	d.say("\nThe cluster stays up until Ctrl-C, while %s and %s trade small sums.", tradeLow, tradeHigh)
	d.say("   dashboard: %s", url)
	if d.Keys != nil {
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

// shuffle makes one transfer across the shards. A failure is for the dashboard to show.
func (d *demo) shuffle(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, transferTime)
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
		return errors.Join(t.Write(setBalance(tradeLow, balances[0]-amount)), t.Write(setBalance(tradeHigh, balances[1]+amount)))
	})
}

// presses has a value for each line typed. Its goroutine ends with the process,
// because a read from a terminal cannot be interrupted.
func (d *demo) presses() <-chan struct{} {
	pressed := make(chan struct{}, 1)
	if d.Keys != nil {
		go func() {
			for lines := bufio.NewScanner(d.Keys); lines.Scan(); {
				tasks.Signal(pressed)
			}
		}()
	}
	return pressed
}

// supervise kills a leader on request, and restarts whichever nodes die.
func (d *demo) supervise(ctx context.Context) error {
	pressed, diedAt := d.presses(), make([]time.Time, len(d.cluster.Nodes))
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
