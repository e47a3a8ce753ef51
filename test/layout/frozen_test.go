package layout

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/sim"
)

// Node 3 answers the right shard's heartbeats but gets none of its last entries, and
// node 1 cuts its log. Node 2 freezes the shard and dies. The thaw can then commit
// only once node 3 has a snapshot.
func TestAFrozenShardFillsTheReplicaThatItsThawNeeds(t *testing.T) {
	run(t, shortLogs(cluster(3, boundary)), func(r *rig) {
		r.load()
		time.Sleep(time.Second)
		synctest.Wait()
		nextAppend := appends(2, 2, 3)
		nextAppend.Times = 1
		defer r.c.Intercept(nextAppend, sim.Hold).Release()
		for range 3 {
			r.fill("o", 2, 5<<10)
			time.Sleep(220 * time.Millisecond)
		}
		frozen := r.c.At(failpoint.ControllerAfterFreeze, 0, func(sim.Hit) {})
		merged, _ := r.background(r.merging)
		r.reach(frozen)
		lagging := r.dropReplication(3, 2)
		time.Sleep(600 * time.Millisecond) // Node 1 learns that the Freeze has committed.
		filled := r.c.At(failpoint.SnapshotAfterIngest, 2, func(sim.Hit) {})
		r.c.Node(2).Crash()
		lagging.Release()

		r.must(r.putWithin(20*time.Second, "n"))
		r.reach(filled)
		r.refused(merged(), "given up")
		r.start(2)
		r.audit()
	})
}

// The left shard has the keys by now, on the sender and on the receiver.
func TestAnAbsorbedShardIsRefilledWithoutItsKeys(t *testing.T) {
	run(t, cluster(3, boundary), func(r *rig) {
		r.load()
		absorbed := r.c.PauseAt(failpoint.ControllerAfterAbsorb, 0)
		merged, _ := r.background(r.merging)
		r.reach(absorbed)
		time.Sleep(time.Second)
		refilled := r.c.At(failpoint.SnapshotAfterIngest, 2, func(sim.Hit) {})
		r.outvote(3, 2)
		r.reach(refilled)
		absorbed.Release()
		r.must(merged())
		r.audit()
	})
}

// Node 3's left shard has yet to take the keys when its right shard is refilled without
// them. Every node then loses its applied state.
func TestARefillWithoutKeysKeepsThemForALaggingLeftShard(t *testing.T) {
	run(t, cluster(3, boundary), func(r *rig) {
		r.load()
		ready := r.c.PauseAt(failpoint.ControllerAfterReady, 0)
		absorbed := r.c.PauseAt(failpoint.ControllerAfterAbsorb, 0)
		_, abandon := r.background(r.merging)
		defer abandon()
		r.reach(ready)
		lagging := r.dropReplication(3, 1)
		ready.Release()
		r.reach(absorbed)
		time.Sleep(time.Second)
		installed := r.c.At(failpoint.SnapshotAfterIngest, 2, func(sim.Hit) {})
		r.outvote(3, 2)
		r.reach(installed)
		time.Sleep(time.Second)
		for _, n := range r.c.Nodes() {
			n.Crash()
		}
		absorbed.Release()
		lagging.Release()
		r.start(1, 3)
		r.must(r.putWithin(20*time.Second, "o"))
		r.start(2)
		r.await("the merge to end", shards(1))
		r.audit()
	})
}

// Node 3's right shard goes into quarantine while it is frozen, and node 2 dies. Both
// the thaw and a second merge then depend on the refill.
func TestAReplicaInQuarantineIsRefilledForAThaw(t *testing.T) {
	run(t, cluster(3, boundary), func(r *rig) {
		r.load()
		frozen := r.c.PauseAt(failpoint.ControllerAfterFreeze, 0)
		_, abandon := r.background(r.merging)
		r.reach(frozen)
		r.outvote(3, 2)
		r.c.Node(2).Crash()
		abandon()
		frozen.Release()
		r.must(r.putWithin(20*time.Second, "n"))
		r.start(2)
		r.await("the thaw", shards(2))
		r.audit()
		r.merge(boundary)
		r.audit()
	})
}
