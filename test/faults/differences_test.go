package faults

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/cluster/health"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/storage/mvcc"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// The methods of package replica.
const offerSnapshot, outvote rpc.MethodID = 53, 59

// forge restarts a node with a version of a key that no log holds. Every checksum
// is right, so only a comparison can find it.
func (w *world) forge(id txn.NodeID, key, value string) {
	w.Helper()
	w.must(w.Node(id).Stop(w.ctx))
	dir, err := storage.OpenDir(w.Node(id).Files(), sim.Dir)
	w.must(err)
	engines, err := dir.OpenEngines(false, storage.Sizes{Cache: 1 << 20, Memtable: 1 << 20}, slog.New(slog.DiscardHandler), w.must)
	w.must(err)
	b := engines.Data.NewBatch()
	w.must(mvcc.Add(b, txn.Write{Op: txn.Put, Key: []byte(key), Value: []byte(value)}, txn.Timestamp(time.Now().UnixNano())))
	w.must(b.Commit(pebble.NoSync))
	w.must(b.Close())
	w.must(engines.Close())
	w.must(dir.Close())
	w.start(id)
}

// awaitHealth returns the first status whose health and notes have the words.
func (w *world) awaitHealth(words string) (status *wire.StatusReply) {
	w.Helper()
	w.must(w.Await(w.ctx, func(s *wire.StatusReply) error {
		status = s
		report := health.Of(s)
		if text := fmt.Sprint(report, report.Notes()); !strings.Contains(text, words) {
			return fmt.Errorf("the cluster is %s", text)
		}
		return nil
	}))
	return status
}

// Node 1 leads the shard, and node 2 follows.
func TestAnOutvotedReplicaIsRefilled(t *testing.T) {
	for _, wrong := range []txn.NodeID{1, 2} {
		t.Run(fmt.Sprint("on-node-", wrong), func(t *testing.T) {
			virtual(t, twoShards(), func(w *world) {
				w.addRows(4)
				w.increment(w.db)
				refill := w.Intercept(sim.Match{Methods: []rpc.MethodID{offerSnapshot}}, sim.Drop)
				verdicts := w.Intercept(sim.Match{Methods: []rpc.MethodID{outvote}}, sim.Record)
				w.forge(wrong, "k-forged", "x")
				time.Sleep(20 * time.Second)
				refilling := fmt.Sprintf("degraded (replicas differ: shard 1) [refilling shard 1 on node %d,", wrong)
				w.awaitHealth(refilling)

				// The quarantine outlasts a crash, and the group serves without the replica.
				w.Node(wrong).Crash()
				w.start(wrong)
				for range 10 {
					w.increment(w.db)
					w.must(w.read(w.db))
					time.Sleep(time.Second)
				}
				if shard := w.awaitHealth(refilling).Shards[0]; shard.Leader == wrong {
					w.Fatal("the replica in quarantine leads")
				}

				refill.Release()
				w.awaitHealth("healthy")
				w.must(w.AwaitSpread(w.ctx))
				for _, late := range verdicts.Messages() {
					w.must(errOf(w.Redeliver(w.ctx, late, wrong)))
				}
				if n := w.awaitHealth("healthy").Nodes[wrong-1].Counters.Quarantines; n > 0 {
					w.Errorf("a late verdict put the refilled replica into quarantine %d times", n)
				}
				w.verify()
			})
		})
	}
}

func TestWithoutAMajorityADifferenceIsOnlyReported(t *testing.T) {
	virtual(t, twoShards(), func(w *world) {
		w.Node(3).Crash()
		w.forge(2, "forged", "x")
		time.Sleep(2 * time.Minute)
		status := w.awaitHealth("the replicas of shard 1 differed")
		if slices.ContainsFunc(status.Nodes, func(n wire.NodeStatus) bool { return n.Counters.Quarantines > 0 }) {
			w.Fatal("one of two replicas was outvoted")
		}
		w.increment(w.db)

		w.start(3)
		time.Sleep(30 * time.Second)
		if n := w.awaitHealth("healthy").Nodes[1].Counters.Quarantines; n != 1 {
			w.Errorf("node 2 counts %d quarantines", n)
		}
		w.verify()
	})
}
