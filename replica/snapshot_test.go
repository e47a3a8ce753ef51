package replica

import (
	"bytes"
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

var cutting = layout{voters: 3, cutting: true}

// leaveBehind stops node 3, and cuts the log past it with two chunks of data.
func (c *cluster) leaveBehind() *Lead {
	l := c.lead()
	c.write(l, 1, 0)
	c.converge()
	c.stop(3)
	c.write(l, 3, txn.ChunkBytes/2)
	c.cutPast(l, c.nodes[1].lastIndex())
	return l
}

func (c *cluster) expectInstalls(n *node, want int64) {
	c.Helper()
	c.converge()
	if n.installs.Load() != want {
		c.Fatalf("node %d installed %d snapshots, want %d", n.id, n.installs.Load(), want)
	}
}

// catchUpSlowly starts node 3, delays its chunks, and writes until it keeps up.
func (c *cluster) catchUpSlowly(l *Lead) *node {
	c.Helper()
	c.network.setInterceptor(func(ctx context.Context, req rpc.Request, next rpc.Caller) ([]byte, error) {
		if req.Method == snapshotChunkMethod.ID {
			tasks.Sleep(ctx, time.Second)
		}
		return next.Call(ctx, req)
	})
	n := c.start(3)
	c.await("the follower to keep up", func() bool {
		c.write(l, 1, 0)
		time.Sleep(tickPeriod / 2)
		return n.lastIndex() == c.nodes[1].lastIndex()
	})
	return n
}

func TestLogsAreCutOnEveryReplica(t *testing.T) {
	run(t, cutting, func(c *cluster) {
		l := c.lead()
		c.write(l, 50, 0)
		c.cutPast(l, c.nodes[1].lastIndex()+3)
		for id, n := range c.nodes {
			stored := 0
			c.must(storage.Walk(n.engines.Log, storage.KindSpan(testGroup, storage.Entry), func(_, _ []byte) error {
				stored++
				return nil
			}))
			if stored > 10 {
				c.Errorf("node %d still stores %d entries", id, stored)
			}
			c.expectInstalls(n, 0)
		}
	})
}

func TestADivergentLogPastTheSnapshotNeedsOneInstall(t *testing.T) {
	run(t, cutting, (*cluster).replaceDivergentLog)
}

func (c *cluster) replaceDivergentLog() {
	old, n := c.lead(), c.nodes[1]
	c.converge()
	c.network.isolate(1, true)
	agreed := n.lastIndex()
	for range 100 {
		old.instance.raft.Apply(encodeEntry(&entry{Term: old.term, Commands: [][]byte{[]byte("lost")}}), 0)
	}
	l := c.lead(2, 3)
	c.cutPast(l, agreed+2)
	if snapshot := l.replica.store.latestSnapshot().Index; n.lastIndex() <= snapshot {
		c.Fatalf("the divergent log ends at %d, short of the snapshot at %d", n.lastIndex(), snapshot)
	}
	c.network.isolate(1, false)
	c.write(l, 3, 0)
	c.expectInstalls(n, 1)
}

func TestASlowInstallUnderSteadyWritesEnds(t *testing.T) {
	run(t, cutting, func(c *cluster) {
		c.expectInstalls(c.catchUpSlowly(c.leaveBehind()), 1)
	})
}

func TestAnInstallResumedAfterACutSendsTheDataOnce(t *testing.T) {
	run(t, cutting, func(c *cluster) {
		l := c.leaveBehind()
		c.crashAt(failpoint.SnapshotAfterChunk)
		c.cutPast(l, c.nodes[1].lastIndex())
		c.expectInstalls(c.catchUpSlowly(l), 1)
	})
}

// crashAt starts node 3, and cuts its power at the point.
func (c *cluster) crashAt(at failpoint.Point) {
	c.Helper()
	c.hook.Store(new(func(n *node, point failpoint.Point) {
		if point == at {
			n.cutPower()
		}
	}))
	c.await(string(at), c.start(3).dead.Load)
	synctest.Wait()
	c.stop(3)
	c.hook.Store(nil)
}

func TestACrashDuringAnInstallLeavesReplicasAlike(t *testing.T) {
	for point, installsAfter := range map[failpoint.Point]int64{
		failpoint.SnapshotAfterChunk: 1, failpoint.SnapshotBeforeIngest: 1,
		failpoint.SnapshotAfterIngest: 0, failpoint.SnapshotAfterRecord: 0,
	} {
		t.Run(string(point), func(t *testing.T) {
			run(t, cutting, func(c *cluster) {
				l := c.leaveBehind()
				c.crashAt(point)
				n := c.start(3)
				c.write(l, 2, 0)
				c.expectInstalls(n, installsAfter)
				l.replica.handOver(3)
				c.write(c.lead(3), 1, 0)
				c.converge()
			})
		})
	}
}

func TestDoubledMessagesDoNotDisturbAnInstall(t *testing.T) {
	run(t, cutting, func(c *cluster) {
		c.leaveBehind()
		c.network.setInterceptor(func(ctx context.Context, req rpc.Request, next rpc.Caller) ([]byte, error) {
			_, _ = next.Call(ctx, req)
			return next.Call(ctx, req)
		})
		c.expectInstalls(c.start(3), 1)
	})
}

func TestTheHashShowsADifference(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		c.must(c.nodes[2].engines.Data.Set([]byte{storage.UserPrefix, 'x'}, nil, pebble.NoSync))
		sums := c.hashes(c.lead())
		slices.SortFunc(sums, bytes.Compare)
		if len(slices.CompactFunc(sums, bytes.Equal)) != 2 {
			c.Fatal("want exactly one replica to differ")
		}
	})
}

// A cut is asked for while nothing pins the log, and raft gets to it only after
// the entry that does.
func TestASnapshotNeverCoversAnEntryThatPinsTheLog(t *testing.T) {
	run(t, layout{voters: 1, cutting: true}, func(c *cluster) {
		l, n := c.lead(), c.nodes[1]
		n.toy.applying.shut()
		pin := l.Propose([]byte(pinCommand), Prompt, nil)
		time.Sleep(2 * tickPeriod)
		n.toy.applying.open()
		_, err := pin.Wait(c.Context())
		c.must(err)
		time.Sleep(2 * tickPeriod)
		if covered := n.store.latestSnapshot().Index; covered >= pin.Index() {
			c.Fatalf("the snapshot covers entry %d, and entry %d pins the log", covered, pin.Index())
		}

		n.toy.pinned.Store(false)
		c.cutPast(l, pin.Index())
	})
}
