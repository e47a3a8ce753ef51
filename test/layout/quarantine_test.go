package layout

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/storage/mvcc"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// outvote puts a replica into quarantine, by a verdict that is not its hash.
func (r *rig) outvote(node txn.NodeID, group txn.GroupID) {
	r.Helper()
	index, err := replica.Checkpoint(r.ctx, r.leaderOf(group))
	r.must(err)
	_, err = replica.Hash(r.ctx, r.at(node, group), index)
	r.must(err)
	r.must(replica.Outvote(r.ctx, r.at(node, group), index, []byte("another hash")))
}

func (r *rig) withholdSnapshots(node txn.NodeID, group txn.GroupID) *sim.Rule {
	return r.c.Intercept(sim.Match{Methods: []rpc.MethodID{snapshotOffer}, Group: group, To: node}, sim.Drop)
}

// withData runs fn on the data engine of a disk that no node is using.
func (r *rig) withData(files *vfs.MemFS, fn func(*pebble.DB)) {
	dir, err := storage.OpenDir(files, sim.Dir)
	r.must(err)
	engines, err := dir.OpenEngines(false, storage.Sizes{Cache: 1 << 20, Memtable: 1 << 20}, slog.New(slog.DiscardHandler), r.must)
	r.must(err)
	fn(engines.Data)
	r.must(engines.Close())
	r.must(dir.Close())
}

// A leader of the first release can send a newcomer the left shard as it was before
// a merge. The test writes such a snapshot to the newcomer's disk.
func TestANewcomerThatMeetsAnAbsorbIsRefilled(t *testing.T) {
	run(t, cluster(4, boundary), func(r *rig) {
		r.load()
		var beforeAbsorb *vfs.MemFS
		imaged := r.c.At(failpoint.ControllerAfterReady, 0, func(sim.Hit) { beforeAbsorb = r.c.Node(3).Files().CrashClone(vfs.CrashCloneCfg{}) })
		r.merge(boundary)
		r.reach(imaged)

		withheld := r.withholdSnapshots(4, 1)
		moved, _ := r.background(func(ctx context.Context) error { return r.admin.Move(ctx, wire.MoveRequest{Group: 1, From: 3, To: 4}) })
		time.Sleep(time.Second)
		r.must(r.c.Node(4).Stop(r.ctx))
		r.withData(beforeAbsorb, func(from *pebble.DB) {
			r.withData(r.c.Node(4).Files(), func(to *pebble.DB) {
				for _, span := range []storage.Span{storage.GroupSpan(1), mvcc.Span(txn.Range{End: []byte(boundary)})} {
					r.must(storage.Walk(from, span, func(key, value []byte) error { return to.Set(key, value, pebble.NoSync) }))
				}
			})
		})
		r.start(4)
		withheld.Release()

		r.must(moved())
		r.audit()
		if n := r.await("rest", atRest).Nodes[3].Counters.Quarantines; n != 1 {
			r.Errorf("node 4 counts %d quarantines", n)
		}
	})
}

// A power cut takes the others' data back to before that of node 3, which is in
// quarantine and takes no older data. With node 2 away, node 1 can apply nothing
// until node 3 has helped it to commit.
func TestAReplicaInQuarantineHelpsItsLeaderToCatchUpWithIt(t *testing.T) {
	run(t, cluster(3), func(r *rig) {
		r.load()
		withheld := r.withholdSnapshots(3, 1)
		r.outvote(3, 1)
		r.must(r.c.Node(3).Stop(r.ctx))
		r.c.Node(1).Crash()
		r.c.Node(2).Crash()
		withheld.Release()
		r.start(1, 3)
		r.must(r.putWithin(20*time.Second, "k"))
		r.audit()
	})
}

// Nodes 1 and 3 alone have the last commit, and node 3 is in quarantine.
func TestAReplicaInQuarantineKeepsACommitThatOnlyItHas(t *testing.T) {
	run(t, cluster(3), func(r *rig) {
		r.load()
		lagging := r.dropReplication(2, 1)
		r.put("on nodes 1 and 3", "k")
		withheld := r.withholdSnapshots(3, 1)
		r.outvote(3, 1)
		r.c.Node(1).Crash()
		lagging.Release()
		withheld.Release()

		limited, cancel := context.WithTimeout(r.ctx, 10*time.Second)
		defer cancel()
		if value, err := r.db.Get(limited, []byte("k")); err == nil {
			r.Fatalf("nodes 2 and 3 served %q", value)
		}
		r.start(1)
		r.audit()
	})
}

// Node 3 dies in its refill, with new data and its old log, and is still in quarantine.
// A power cut then takes node 1's data back to before that of node 3. With node 2 away,
// node 1 needs node 3 to commit, and has cut the entries that node 3 lacks.
func TestAnInterruptedRefillLetsItsLeaderCatchUp(t *testing.T) {
	run(t, shortLogs(cluster(3)), func(r *rig) {
		r.load()
		withheld := r.withholdSnapshots(3, 1)
		r.outvote(3, 1)
		r.writePastLogs("c")
		r.put("not flushed", "k")
		interrupted := r.c.CrashAt(failpoint.SnapshotAfterIngest, 1)
		withheld.Release()
		r.reach(interrupted)
		r.c.Node(1).Crash()
		r.c.Node(2).Crash()
		r.start(1, 3)
		r.must(r.putWithin(20*time.Second, "n"))
		r.start(2)
		r.audit()
	})
}

// Node 3 has lost a key of the right shard, and is outvoted just after the Freeze.
func TestAMergeDoesNotTakeTheKeysOfAReplicaInQuarantine(t *testing.T) {
	run(t, cluster(3, boundary), func(r *rig) {
		r.load()
		time.Sleep(time.Second)
		r.must(r.c.Node(3).Stop(r.ctx))
		r.withData(r.c.Node(3).Files(), func(db *pebble.DB) {
			lost := mvcc.Span(txn.Range{Start: []byte("s"), End: []byte("t")})
			r.must(db.DeleteRange(lost.Start, lost.End, pebble.NoSync))
		})
		r.start(3)
		time.Sleep(3 * time.Second)
		index, err := replica.Checkpoint(r.ctx, r.leaderOf(2))
		r.must(err)
		_, err = replica.Hash(r.ctx, r.at(3, 2), index)
		r.must(err)

		frozen := r.c.PauseAt(failpoint.ControllerAfterFreeze, 0)
		merged, _ := r.background(r.merging)
		r.reach(frozen)
		time.Sleep(600 * time.Millisecond) // Node 3 applies the Freeze.
		r.must(replica.Outvote(r.ctx, r.at(3, 2), index, []byte("another hash")))
		frozen.Release()
		r.refused(merged(), "in quarantine")
		time.Sleep(3 * time.Second)
		r.audit()
	})
}
