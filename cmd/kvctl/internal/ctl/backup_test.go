package ctl

import (
	"context"
	"errors"
	"io"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// stalling discards what it is given, after running its function once.
type stalling struct{ stall func() }

func (s *stalling) Write(data []byte) (int, error) {
	if stall := s.stall; stall != nil {
		s.stall = nil
		stall()
	}
	return len(data), nil
}

func TestABackupHoldsCollectionBackBeyondTheLimitOfSnapshots(t *testing.T) {
	config := sim.Config{History: time.Second, Tuning: node.Tuning{MaxHold: 2 * time.Second}}
	simtest.Virtual(t, config, func(t *testing.T, cluster *sim.Cluster) {
		ctx, db := t.Context(), simtest.Open(t, cluster)
		c, err := cluster.Client(ctx)
		for _, key := range []string{"a", "b", "c"} { // each fills a page and a frame
			_, failure := db.Put(ctx, []byte(key), make([]byte, 1<<20))
			err = errors.Join(err, failure)
		}
		if err != nil {
			t.Fatal(err)
		}
		s := &Session{client: c}
		defer s.Close()
		totals, err := s.Backup(ctx, &stalling{func() {
			if _, err := db.DeleteRange(ctx, kv.Range{}); err != nil {
				t.Error(err)
			}
			time.Sleep(15 * time.Second)
			cluster.Node(1).Crash()
			if err := cluster.Node(1).Start(ctx); err != nil {
				t.Error(err)
			}
			time.Sleep(15 * time.Second)
		}}, cli.NewProgress(io.Discard, false))
		if err != nil || totals.Rows != 3 {
			t.Fatalf("backed up %d of 3 rows: %v", totals.Rows, err)
		}

		// After the backup, garbage collection moves on. No snapshot can be opened that
		// far back, so the test sends the request that a snapshot would send.
		time.Sleep(3 * wire.Lease)
		conn, err := cluster.Dial(ctx, cluster.Node(1).Address())
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		_, err = wire.Get.Call(ctx, rpc.CallerFunc(func(ctx context.Context, req rpc.Request) ([]byte, error) {
			req.Cluster = c.Cluster()
			return conn.Call(ctx, req)
		}), &wire.GetRequest{Source: wire.Source{At: totals.Timestamp}, Keys: [][]byte{[]byte("a")}})
		if !errors.Is(err, txn.TooOld) {
			t.Fatalf("a read at the backup's time, after its end: %v", err)
		}
	})
}
