package jepsen

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/report"
	"github.com/kvd-db/kvd/txn"
)

// checkHealed checks a healed cluster. The clients are idle but still connected, so
// a transaction that one of them leaked is still being kept alive.
func checkHealed(ctx context.Context, c *clients) []report.Check {
	check := func(name string, fn func(context.Context) error) report.Check {
		limited, cancel := context.WithTimeout(ctx, stepTimeout)
		defer cancel()
		start := time.Now()
		err := fn(limited)
		return report.Check{Name: name, Detail: fmt.Sprint("took ", time.Since(start).Round(time.Millisecond)), Err: err}
	}
	return []report.Check{
		check("the layout comes to rest", func(ctx context.Context) error { return awaitRest(ctx, c.admin) }),
		check("commits resume through every node", func(ctx context.Context) error { return commitEverywhere(ctx, c) }),
		check("no lock, waiter, open or in-doubt transaction remains", func(ctx context.Context) error { return awaitQuiet(ctx, c.admin) }),
		check("replicas hash alike", func(ctx context.Context) error { return compareReplicas(ctx, c.admin) }),
	}
}

// restTime is how long a layout must stay the same, which is several of the balancer's plans.
const restTime = 1500 * time.Millisecond

func awaitRest(ctx context.Context, admin *client.Client) error {
	var version txn.Version
	var since time.Time
	return poll(ctx, func() error {
		status, err := admin.Status(ctx)
		if err != nil {
			return err
		}
		if status.Version != version {
			version, since = status.Version, time.Now()
		}
		if err := atRest(status); err != nil {
			return err
		}
		if version > 1 && time.Since(since) < restTime {
			return fmt.Errorf("it keeps changing, and is at version %d", version)
		}
		return nil
	})
}

func atRest(s *wire.StatusReply) error {
	for _, g := range groups(s) {
		if len(g.Target) > 0 || g.Phase != "" || g.Leader == 0 || len(g.Replicas) > s.Replicas {
			return fmt.Errorf("%s is on %v with leader %d, is bound for %v, and has the phase %q", g.Name, g.Replicas, g.Leader, g.Target, g.Phase)
		}
	}
	return fullyReplicated(s)
}

// probeKey returns a key of a shard that no workload uses.
func probeKey(shard wire.GroupStatus) []byte {
	return slices.Concat(shard.Range.Start, []byte("\x00probe"))
}

// commitEverywhere deletes a missing key on every shard: a write that no workload sees.
func commitEverywhere(ctx context.Context, c *clients) error {
	status, err := c.admin.Status(ctx)
	if err != nil {
		return err
	}
	probe := func(tx *kv.Tx) (err error) {
		for _, s := range status.Shards {
			err = errors.Join(err, tx.Delete(probeKey(s)))
		}
		return err
	}
	for _, id := range c.fleet.serving() {
		if err := c.updateThrough(ctx, id, probe); err != nil {
			return fmt.Errorf("through node%d: %w", id, err)
		}
	}
	return nil
}

// updateThrough runs a transaction through one machine, and no other.
func (c *clients) updateThrough(ctx context.Context, machine txn.NodeID, fn func(*kv.Tx) error) error {
	if int(machine) <= len(c.pinned) {
		_, err := c.pinned[machine-1].Update(ctx, fn)
		return err
	}
	db, err := c.open(ctx, client.OnlyGiven, machine)
	if err != nil {
		return err
	}
	defer func() { _ = db.Close() }()
	_, err = db.Update(ctx, fn)
	return err
}

// poll repeats check until it succeeds, or returns its last error from before ctx ended.
func poll(ctx context.Context, check func() error) error {
	lastErr := check()
	for lastErr != nil && tasks.Sleep(ctx, 100*time.Millisecond) {
		if err := check(); err == nil || ctx.Err() == nil {
			lastErr = err
		}
	}
	return lastErr
}

func awaitQuiet(ctx context.Context, admin *client.Client) error {
	return poll(ctx, func() error {
		status, err := admin.Status(ctx)
		if err != nil {
			return err
		}
		return unfinished(status)
	})
}

func unfinished(status *wire.StatusReply) error {
	for _, n := range status.Nodes {
		if !n.Live {
			return fmt.Errorf("node %d does not answer", n.ID)
		}
		if n.Open > 0 {
			return fmt.Errorf("node %d has %d open transactions", n.ID, n.Open)
		}
	}
	for _, g := range groups(status) {
		if g.Leader == 0 {
			return fmt.Errorf("group %d has no leader", g.ID)
		}
		if g.Load != (wire.Load{}) {
			return fmt.Errorf("group %d has %+v", g.ID, g.Load)
		}
	}
	return nil
}

// compareReplicas waits for a replica that is catching up, but never asks
// again after a difference.
func compareReplicas(ctx context.Context, admin *client.Client) error {
	var difference error
	err := poll(ctx, func() (missing error) {
		reply, err := admin.Check(ctx)
		if err != nil {
			return err
		}
		difference, missing = compare(reply)
		if difference != nil {
			return nil
		}
		return missing
	})
	return errors.Join(difference, err)
}

func compare(reply *wire.CheckReply) (difference, missing error) {
	for _, g := range reply.Groups {
		var first []byte
		for _, r := range g.Replicas {
			switch {
			case r.Problem != "":
				missing = fmt.Errorf("%s on node %d: %s", g.Name, r.Node, r.Problem)
			case first == nil:
				first = r.Hash
			case !bytes.Equal(first, r.Hash):
				difference = fmt.Errorf("the replicas of %s differ at index %d", g.Name, g.Index)
			}
		}
	}
	return difference, missing
}
