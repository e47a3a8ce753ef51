package main

import (
	"context"
	"strconv"
	"time"

	"github.com/kvd-db/kvd/internal/loadgen"
)

// overload raises the clients to 10 and 40 times what saturates the cluster.
// The Go client retries a refusal, so it shows only in the nodes' counters.
func (s *settings) overload(ctx context.Context) error {
	return s.withKVD(ctx, accounts(), 4, nil, func(c *kvdCluster) error {
		t := s.table("Overload", "Workload", "Clients", "Per second", "p99, ms", "Requests refused", "Elections", "Peak MiB of a node")
		for _, kind := range []loadgen.Kind{loadgen.Transfer, loadgen.Put, loadgen.Get} {
			for _, clients := range []int{256, 2560, 10240} {
				var m sample
				work, err := c.counting(ctx, func() (err error) {
					m, err = s.measureKind(ctx, &c.deployment, accounts(), kind, clients)
					return err
				})
				if err != nil {
					return err
				}
				t.row(string(kind), strconv.Itoa(clients), figure(m.Rate()), figure(p99(m)), strconv.FormatUint(work.Refused, 10),
					strconv.FormatUint(work.terms, 10), figure(float64(peakResident(c.servers))))
			}
		}
		return nil
	})
}

// idle measures what the busiest node uses when nobody asks for anything.
func (s *settings) idle(ctx context.Context) error {
	return s.withKVD(ctx, accounts(), 16, nil, func(c *kvdCluster) error {
		s.table("Idle", "Shards", "Busiest node, % of a core").row("16", figure(s.idlePercent(c)))
		return ctx.Err()
	})
}

func (s *settings) idlePercent(c *kvdCluster) float64 {
	time.Sleep(2 * time.Second)
	used := make([]time.Duration, len(c.servers))
	for i := range used {
		used[i] = cpuTime(c.servers[i : i+1])
	}
	start := time.Now()
	time.Sleep(2 * s.duration)
	var most time.Duration
	for i := range used {
		most = max(most, cpuTime(c.servers[i:i+1])-used[i])
	}
	return 100 * most.Seconds() / time.Since(start).Seconds()
}
