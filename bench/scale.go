package main

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/kvd-db/kvd/internal/loadgen"
)

// scale compares data that nearly fits the cache with data that is far larger.
func (s *settings) scale(ctx context.Context) error {
	t := s.table("Size of the data, 256 clients", "Keys", "Gets per second", "Puts per second", "Peak MiB of a node", "MiB on its disk", "Restart after SIGKILL, s")
	for _, keys := range []int{1_000_000, 10_000_000} {
		data := accounts()
		data.Keys = keys
		err := s.withKVD(ctx, data, 4, nil, func(c *kvdCluster) error {
			rounds := make(map[loadgen.Kind]series)
			for range s.rounds {
				for _, kind := range []loadgen.Kind{loadgen.Get, loadgen.Put} {
					m, err := s.measureKind(ctx, &c.deployment, data, kind, 256)
					if err != nil {
						return err
					}
					rounds[kind] = append(rounds[kind], m)
				}
			}
			peak := peakResident(c.servers)
			took, err := restart(ctx, c, data)
			t.row(strconv.Itoa(keys), rounds[loadgen.Get].of(rate).String(), rounds[loadgen.Put].of(rate).String(),
				figure(float64(peak)), figure(float64(diskUse(c.Nodes[0].Dir))), figure(took.Seconds()))
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// restart kills every node, and times their start until each shard has served a read.
func restart(ctx context.Context, c *kvdCluster, data loadgen.Data) (time.Duration, error) {
	c.Kill()
	start := time.Now()
	err := c.Start(ctx)
	for i := 0; i < data.Keys && err == nil; i += data.Keys / 4 {
		_, err = c.db.Get(ctx, data.Key(i))
	}
	return time.Since(start), err
}

// churn overwrites a few keys, with a short history, and reports ten times.
func (s *settings) churn(ctx context.Context) error {
	data := accounts()
	data.Keys = 100
	return s.withKVD(ctx, data, 4, []string{"--history", "5s"}, func(c *kvdCluster) error {
		t := s.table("Overwrites of 100 keys, 64 clients, 5 s of history", "Minute", "Puts per second", "MiB per node", "MiB on its disk", "Scan of all, ms")
		op, err := data.Operation(loadgen.Put, c.store)
		for part := 1; part <= 10 && err == nil; part++ {
			puts, putErr := loadgen.Run(ctx, op, loadgen.Plan{Clients: 64, Duration: s.churnFor / 10})
			scans, scanErr := loadgen.Run(ctx, func(ctx context.Context) error { return data.Audit(ctx, c.store) },
				loadgen.Plan{Clients: 1, Duration: 300 * time.Millisecond})
			err = errors.Join(putErr, scanErr)
			t.row(figure(s.churnFor.Minutes()*float64(part)/10), figure(puts.Rate()), figure(float64(residentPerServer(c.servers))),
				figure(float64(diskUse(c.Nodes[0].Dir))), figure(millis(scans.P50)))
		}
		return err
	})
}
