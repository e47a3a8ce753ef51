package faults

import (
	"errors"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
)

func TestAClientGoesStraightToALeaderAndSurvivesItsLoss(t *testing.T) {
	config := sim.Config{Init: wire.InitRequest{SplitAt: [][]byte{[]byte("n")}}}
	simtest.Virtual(t, config, func(t *testing.T, c *sim.Cluster) {
		ctx, db, key := t.Context(), simtest.Open(t, c), []byte("zoe")
		for range 3 { // long enough to learn the routes
			if _, err := db.Put(ctx, key, nil); err != nil {
				t.Fatal(err)
			}
			time.Sleep(wire.KeepAlivePeriod)
		}
		tx, err := db.Begin(ctx)
		if err == nil {
			_, err = tx.Get(ctx, key)
		}
		status, statusErr := c.Status(ctx)
		if err := errors.Join(err, statusErr); err != nil {
			t.Fatal(err)
		}
		leader := status.Shards[1].Leader
		if leader == 1 || status.Nodes[leader-1].Open != 1 {
			t.Fatalf("the transaction is not on node %d, which leads its key: %+v", leader, status.Nodes)
		}
		resolver := simtest.Open(t, c, 1)
		if _, err := resolver.Resolve(ctx, tx.ID()); !errors.Is(err, kv.ErrAborted) {
			t.Fatal(err)
		}
		if status, err = c.Status(ctx); err != nil || status.Nodes[leader-1].Open != 0 {
			t.Fatalf("the resolved transaction is still open: %+v, %v", status, err)
		}
		c.Node(leader).Crash()
		if _, err := db.Put(ctx, key, nil); err != nil {
			t.Fatal(err)
		}
	})
}
