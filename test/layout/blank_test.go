package layout

import (
	"context"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// blankOnNode3 splits off the keys from "f" on, and has node 3 pass that split by
// snapshot. Its replica of the new shard gets all but the last message of a snapshot,
// and stays blank until fill delivers that.
func (r *rig) blankOnNode3() (blank txn.GroupID, fill func()) {
	r.load()
	lagging := r.dropReplication(3, 1)
	// The append that the leader keeps retrying must be from before the split.
	r.put("missed", "c")
	time.Sleep(time.Second)
	r.split("f")
	blank = r.shardOf("f").ID
	r.writePastLogs("c")
	end := r.c.Intercept(sim.Match{Methods: []rpc.MethodID{snapshotEnd}, Group: blank, To: 3}, sim.Hold)
	copied := r.c.At(failpoint.SnapshotAfterChunk, blank, func(sim.Hit) {})
	lagging.Release()
	r.reach(copied)
	newer := r.withholdSnapshots(3, blank)
	return blank, func() {
		installed := r.c.At(failpoint.SnapshotAfterRecord, blank, func(sim.Hit) {})
		end.Release()
		r.reach(installed)
		newer.Release()
	}
}

// Node 3 is sent a parent from before two splits, and replays them when its replica
// of one child has been filled, merged away and retired.
func TestAReplayedSplitLeavesAnExistingChildAlone(t *testing.T) {
	run(t, shortLogs(cluster(4)), func(r *rig) {
		_, fill := r.blankOnNode3()
		r.split("p")
		r.split(boundary)
		time.Sleep(time.Second)
		r.merge("p")
		r.move(r.shardOf("p").ID, 3, 4)
		time.Sleep(time.Second)
		fill()
		r.audit()
	})
}

// Node 3 hears of a split while its replica of the parent is blank. It then applies
// the split, node 2 passes it by snapshot, and node 1 dies. So the child's only seed
// is the one on node 3.
func TestAChildDoesNotStartBlankBeforeItsSplit(t *testing.T) {
	run(t, shortLogs(cluster(3)), func(r *rig) {
		parent, fill := r.blankOnNode3()
		announced := r.c.PauseAt(failpoint.ControllerBeforeSplit, parent)
		_, abandon := r.background(func(ctx context.Context) error { return r.admin.Split(ctx, []byte(boundary)) })
		defer abandon()
		r.reach(announced)
		time.Sleep(time.Second)
		fill()

		lagging := r.dropReplication(2, parent)
		r.writePastLogs("g")
		leaderless := r.c.Intercept(sim.Match{Group: parent + 1}, sim.Drop)
		applied := r.c.At(failpoint.ControllerAfterSplit, parent, func(sim.Hit) {})
		announced.Release()
		r.reach(applied)
		passed := r.c.At(failpoint.SnapshotAfterRecord, parent, func(sim.Hit) {})
		lagging.Release()
		r.reach(passed)

		r.c.Node(1).Crash()
		leaderless.Release()
		r.await("the child to serve without node 1", shards(3))
		r.put("last", "g", "o")
		r.audit()
	})
}
