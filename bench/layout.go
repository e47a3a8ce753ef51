package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/loadgen"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
)

// move has a shard's first leader hand its replica to a fourth node, under puts.
func (s *settings) move(ctx context.Context) error {
	data := loadgen.Data{Prefix: "acct/", Keys: s.moveMiB << 10, ValueBytes: 1 << 10}
	return s.withNodes(ctx, 4, data, 1, nil, func(c *kvdCluster) error {
		return c.withAdmin(ctx, func(admin *client.Client) error {
			op, err := data.Operation(loadgen.Put, c.store)
			if err != nil {
				return err
			}
			before, err := s.measure(ctx, &c.deployment, op, 64)
			if err != nil {
				return err
			}
			disk := c.perNode(func(i int) mebibytes { return diskUse(c.Nodes[i].Dir) })
			peak := c.peaks()
			during, err := moveUnder(ctx, admin, op)
			if err != nil {
				return err
			}
			t := s.table(fmt.Sprintf("Moving a shard of %d MiB from node 1 to node 4, 64 clients", s.moveMiB), "When", "Seconds", "Puts per second", "p99, ms")
			t.row("Before", figure(before.Elapsed.Seconds()), figure(before.Rate()), figure(millis(before.P99)))
			t.row("During the move", figure(during.Elapsed.Seconds()), figure(during.Rate()), figure(millis(during.P99)))
			// The space is freed in the background. If it is not, the table shows that.
			for range 60 {
				freed := diskUse(c.Nodes[0].Dir) <= disk[0]/10
				if freed || !tasks.Sleep(ctx, time.Second) {
					break
				}
			}
			t = s.table("The nodes, in MiB", "Node", "Peak memory before", "Peak memory by the end", "Disk before", "Disk after")
			for i, end := range c.peaks() {
				t.row(strconv.Itoa(i+1), peak[i].String(), end.String(), disk[i].String(), diskUse(c.Nodes[i].Dir).String())
			}
			return data.Audit(ctx, c.store)
		})
	})
}

func (c *kvdCluster) perNode(measure func(i int) mebibytes) []mebibytes {
	sizes := make([]mebibytes, len(c.Nodes))
	for i := range sizes {
		sizes[i] = measure(i)
	}
	return sizes
}

func (c *kvdCluster) peaks() []mebibytes {
	return c.perNode(func(i int) mebibytes { return peakResident(c.servers[i : i+1]) })
}

// moveUnder measures op for as long as the move takes.
func moveUnder(ctx context.Context, admin *client.Client, op loadgen.Operation) (loadgen.Result, error) {
	status, err := admin.Status(ctx)
	if err != nil {
		return loadgen.Result{}, err
	}
	shard := status.Shards[0]
	if len(status.Shards) != 1 || !slices.Contains(shard.Replicas, 1) || slices.Contains(shard.Replicas, 4) {
		return loadgen.Result{}, fmt.Errorf("the first of %d shards is on the nodes %v", len(status.Shards), shard.Replicas)
	}
	ctx, cancel := context.WithTimeout(ctx, 15*time.Minute)
	defer cancel()
	var moveErr error
	result, err := loadgen.Run(ctx, op, loadgen.Plan{Clients: 64, Warmup: time.Second, During: func() {
		moveErr = admin.Move(ctx, wire.MoveRequest{Group: shard.ID, From: 1, To: 4})
	}})
	return result, errors.Join(err, moveErr)
}

// density splits further and further, until the nodes no longer cope: a call
// fails, the preferred leaders do not take over, or a tenth of the shards have an
// election.
func (s *settings) density(ctx context.Context) error {
	have := 16
	data := accounts()
	data.Keys = 10 << 10
	return s.withKVD(ctx, data, have, nil, func(c *kvdCluster) error {
		t := s.table("Shards on each of three nodes, 256 clients", "Shards", "Idle: busiest node, % of a core", "Idle: MiB per node", "Puts per second", "p99, ms", "Elections")
		for _, shards := range []int{have, 64, 256, 512, 1024} {
			err := c.withAdmin(ctx, func(admin *client.Client) error { return splitInto(ctx, admin, data, have, shards) })
			have = shards
			if err == nil {
				err = s.densityRow(ctx, c, data, shards, t)
			}
			if err != nil && ctx.Err() == nil {
				_, err = fmt.Fprintf(s.out, "\nThe nodes do not cope with %d shards each: %v\n", shards, err)
				return err
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *settings) densityRow(ctx context.Context, c *kvdCluster, data loadgen.Data, shards int, t table) error {
	var idle float64
	var memory mebibytes
	var puts sample
	work, err := c.counting(ctx, func() (err error) {
		idle = s.idlePercent(c)
		memory = residentPerServer(c.servers)
		puts, err = s.measureKind(ctx, &c.deployment, data, loadgen.Put, 256)
		return err
	})
	if err != nil {
		return err
	}
	t.row(strconv.Itoa(shards), figure(idle), memory.String(), figure(puts.Rate()), figure(p99(puts)), strconv.FormatUint(work.terms, 10))
	if work.terms > uint64(shards/10) {
		return fmt.Errorf("%d elections took place", work.terms)
	}
	return nil
}

// splitInto divides even shards further, and waits until each has its preferred leader.
func splitInto(ctx context.Context, admin *client.Client, data loadgen.Data, have, want int) error {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Minute)
	defer cancel()
	for i := range want {
		if i%(want/have) == 0 {
			continue
		}
		if err := admin.Split(ctx, data.Key(i*data.Keys/want)); err != nil {
			return err
		}
	}
	return await(ctx, func(ctx context.Context) error {
		status, err := admin.Status(ctx)
		if err != nil {
			return err
		}
		misplaced := slices.ContainsFunc(status.Shards, func(g wire.GroupStatus) bool { return g.Leader != g.Preferred })
		if len(status.Shards) != want || misplaced {
			return fmt.Errorf("the leaders of %d shards do not settle", len(status.Shards))
		}
		return nil
	})
}
