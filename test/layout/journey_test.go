package layout

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/balancer"
	"github.com/kvd-db/kvd/internal/loadgen"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

func TestFromOneNodeToFiveAndBack(t *testing.T) {
	config := sim.Config{Nodes: 1, Spares: 4, Balance: &balancer.Settings{DeadAfter: 3 * time.Second}}
	if *logs {
		config.Logger = slog.New(slog.NewTextHandler(os.Stderr, nil))
	}
	simtest.Virtual(t, config, func(t *testing.T, c *sim.Cluster) {
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
		defer cancel()
		must := func(err error) {
			t.Helper()
			if err != nil {
				t.Fatal(err)
			}
		}
		rest := func(nodes, replicas int) {
			t.Helper()
			must(c.Await(ctx, func(s *wire.StatusReply) error {
				for _, g := range append(sim.Groups(s), s.Retired...) {
					if len(s.Nodes) != nodes || len(g.Replicas) != replicas || g.Target != nil || g.Leader == 0 {
						return fmt.Errorf("%d nodes, and %+v", len(s.Nodes), g)
					}
				}
				return nil
			}))
			t.Log(time.Now(), nodes, replicas)
		}
		admin, err := c.Client(ctx)
		must(err)
		defer func() { _ = admin.Close() }()
		store, data := loadgen.KVD{DB: simtest.Open(t, c)}, loadgen.Data{Prefix: "a", Keys: 64, ValueBytes: 20}
		must(data.Load(ctx, store))
		transfer, err := data.Operation(loadgen.Transfer, store)
		must(err)
		busy, stop := context.WithCancel(ctx)
		var clients sync.WaitGroup
		defer clients.Wait()
		defer stop()
		for range 4 {
			clients.Go(func() {
				for tasks.Sleep(busy, 20*time.Millisecond) {
					if err := transfer(ctx); err != nil {
						t.Error(err)
						return
					}
				}
			})
		}
		for id := txn.NodeID(2); id <= 5; id++ {
			must(c.Node(id).Start(ctx))
			rest(int(id), min(int(id), 3))
		}
		for i := 1; i < 8; i++ {
			must(admin.Split(ctx, data.Key(8*i)))
		}
		time.Sleep(5 * time.Second)
		rest(5, 3)
		must(data.Audit(ctx, store))
		c.Node(2).Crash()
		time.Sleep(4 * time.Second)
		must(admin.Drain(ctx, wire.DrainRequest{Node: 2, Remove: true}))
		must(admin.Drain(ctx, wire.DrainRequest{Node: 1}))
		must(admin.Drain(ctx, wire.DrainRequest{Node: 3}))
		for i := 1; i < 8; i++ {
			must(admin.Merge(ctx, data.Key(8*i)))
		}
		rest(4, 2)
		stop()
		clients.Wait()
		must(data.Audit(ctx, store))
		must(c.AwaitQuiet(ctx))
		must(c.Check(ctx))
	})
}
