package layout

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// The methods of package replica.
const raftVote, snapshotOffer, snapshotChunk, snapshotEnd rpc.MethodID = 50, 53, 54, 55

func shortLogs(config sim.Config) sim.Config {
	config.Tuning.SnapshotBytes = 4 << 10
	return config
}

// writePastLogs writes until no log reaches back to a replica that is silent.
func (r *rig) writePastLogs(prefixes ...string) {
	time.Sleep(6 * time.Second)
	for range 3 {
		for _, prefix := range prefixes {
			r.fill(prefix, 12, 1<<10)
		}
		time.Sleep(time.Second)
	}
}

// dropReplication keeps a group's entries and snapshots from one node.
func (r *rig) dropReplication(node txn.NodeID, group txn.GroupID) *sim.Rule {
	return r.c.Intercept(sim.Match{Methods: []rpc.MethodID{sim.RaftAppend, snapshotOffer}, Group: group, To: node}, sim.Drop)
}

func TestAChildWaitsForItsLaggingParent(t *testing.T) {
	for name, fromSnapshot := range map[string]bool{"from-the-log": false, "from-a-snapshot": true} {
		t.Run(name, func(t *testing.T) {
			config := cluster(3)
			if fromSnapshot {
				config = shortLogs(config)
			}
			run(t, config, func(r *rig) {
				r.load()
				parent := r.dropReplication(3, 1)
				// Applied after the child's snapshot, this would delete the child's keys.
				r.must(r.commitLater(r.straddle())())
				r.straddled()
				p := r.makePast()
				r.split(boundary)
				r.split("p")
				child := r.shardOf("o").ID
				early := r.c.At(failpoint.SnapshotBeforeIngest, child, func(sim.Hit) { r.Error("the child is installed over its parent's keys") })
				offers := r.c.Intercept(sim.Match{Methods: []rpc.MethodID{snapshotOffer}, Group: 1, To: 3}, sim.Record)
				r.writePastLogs("c", "o", "q")
				early.Release()
				parent.Release()
				r.must(r.c.Check(r.ctx))
				if offered := len(offers.Messages()) > 0; offered != fromSnapshot {
					r.Fatalf("the parent was offered a snapshot: %t", offered)
				}
				r.checkPast(p)
			})
		})
	}
}

// Nodes 1 and 2 log the split, and only node 1 applies it. Node 3 passes it by
// snapshot. If node 2 did so too, the child's keys would be on node 1 alone.
func TestAnUnfinishedSplitOutlivesTheOnlyNodeThatAppliedIt(t *testing.T) {
	run(t, shortLogs(cluster(3)), func(r *rig) {
		r.load()
		lagging := r.dropReplication(3, 1)
		r.writePastLogs("c")

		// Without a leader, the child can neither go on record nor copy itself.
		child := r.c.Catalog() + 1
		leaderless := r.c.Intercept(sim.Match{Group: child}, sim.Drop)
		proposing := r.c.PauseAt(failpoint.ShardBeforeReshape, 1)
		applied := r.c.At(failpoint.ShardAfterReshape, 1, func(sim.Hit) {})
		// The controller goes on with a split whatever becomes of the request.
		_, abandon := r.background(func(ctx context.Context) error { return r.admin.Split(ctx, []byte(boundary)) })
		defer abandon()
		if hit := r.reach(proposing); hit.Node != 1 {
			r.Fatalf("node %d leads the parent", hit.Node)
		}

		// Node 2 gets the append with the split, and none that says it is committed.
		synctest.Wait()
		entry := r.c.Intercept(sim.Match{Methods: []rpc.MethodID{sim.RaftAppend}, Group: 1, To: 2}, sim.Hold)
		proposing.Release()
		synctest.Wait()
		uninformed := r.dropReplication(2, 1)
		entry.Release()
		r.reach(applied)

		passed := r.c.At(failpoint.SnapshotAfterRecord, 1, func(sim.Hit) {})
		lagging.Release()
		r.reach(passed)

		r.writePastLogs("d")
		// Node 1 goes first, since the append that it is still retrying would tell node 2.
		r.c.Node(1).Crash()
		uninformed.Release()
		r.put("through node 2", "e")
		r.must(r.c.Check(r.ctx)) // node 2 has applied all that the parent has
		r.await("the split to be still unfinished", func(s *wire.StatusReply) bool { return len(s.Shards) == 1 })

		leaderless.Release()
		r.await("the child to serve without node 1", shards(2))
		r.put("last", "b", "o")
		r.audit()
	})
}

func TestAReplicaSleepsThroughChanges(t *testing.T) {
	for name, config := range map[string]sim.Config{"long-logs": cluster(4, boundary), "short-logs": shortLogs(cluster(4, boundary))} {
		// A merge needs every replica until it is ready.
		t.Run("from-a-merge-on/"+name, func(t *testing.T) {
			runLong(t, config, func(r *rig) {
				p := r.makePast()
				r.c.At(failpoint.ControllerAfterReady, 0, func(sim.Hit) { r.c.Node(3).Crash() })
				r.merge(boundary)
				r.split("mab")
				r.split("d")
				r.move(1, 1, 4)
				r.writePastLogs("c", "e", "o")
				r.start(3)
				r.checkPast(p)
			})
		})
		t.Run("moved-off-and-back/"+name, func(t *testing.T) {
			runLong(t, config, func(r *rig) {
				p := r.makePast()
				r.c.Node(3).Crash()
				r.await("node 3 to be missed", func(s *wire.StatusReply) bool { return atRest(s) && !s.Nodes[2].Live })
				r.split("mab")
				r.move(1, 3, 4)
				r.merge(boundary)
				r.split("d")
				r.writePastLogs("c", "e", "o")
				// It wakes with the old shards 1 and 2, and is due the child of one.
				r.start(3)
				r.await("node 3", func(s *wire.StatusReply) bool { return s.Nodes[2].Live && s.Nodes[2].Silent == 0 })
				time.Sleep(time.Second)
				r.move(r.shardOf("e").ID, 1, 3)
				r.move(1, 2, 3)
				r.checkPast(p)
			})
		})
	}
}

func TestAMemberReturnsToANodeThatMissedItsRemoval(t *testing.T) {
	run(t, cluster(4, boundary), func(r *rig) {
		p := r.makePast()
		// The node stays on the first topology that drops it, half way through erasing.
		erasing := r.c.PauseAt(failpoint.ReplicaDuringErase, 1)
		r.move(1, 3, 4)
		r.reach(erasing)
		r.put("meanwhile", "c")
		back, _ := r.background(func(ctx context.Context) error { return r.admin.Move(ctx, wire.MoveRequest{Group: 1, From: 4, To: 3}) })
		r.await("the move back", func(s *wire.StatusReply) bool { return len(s.Shards[0].Target) > 0 })
		r.c.Node(3).Crash()
		r.start(3)
		r.must(back())
		for range 2 {
			r.move(1, 1, 4)
			r.move(1, 4, 1)
		}
		r.checkPast(p)
	})
}

func TestLateOrdersChangeNothing(t *testing.T) {
	run(t, cluster(4, boundary), func(r *rig) {
		p := r.makePast()
		orders := r.c.Intercept(sim.Match{Methods: []rpc.MethodID{shard.Reshape.ID, replica.Reconfigure.ID, snapshotOffer, snapshotChunk, snapshotEnd}}, sim.Record)
		r.c.SetNoise(sim.Noise{Double: 0.3})
		lost := r.drop(shard.Ready.ID)
		r.refused(r.merging(r.ctx), "given up")
		lost.Release()
		r.merge(boundary)
		r.split(boundary)
		r.move(1, 3, 4)
		r.move(1, 2, 3)
		r.c.SetNoise(sim.Noise{})
		orders.Release()
		before, late := r.await("rest", atRest), orders.Messages()
		for _, method := range []rpc.MethodID{shard.Reshape.ID, replica.Reconfigure.ID, snapshotEnd} {
			if !slices.ContainsFunc(late, func(m sim.Message) bool { return m.Request.Method == method }) {
				r.Fatalf("no request of method %d was recorded", method)
			}
		}
		for _, point := range []failpoint.Point{failpoint.MemberAfterAdd, failpoint.MemberAfterRemove, failpoint.ShardBeforeReshape, failpoint.SnapshotBeforeIngest} {
			r.c.At(point, 0, func(h sim.Hit) { r.Errorf("a late request reached %s in group %d", h.Point, h.Group) })
		}
		for _, m := range slices.Concat(late, late) {
			for _, n := range r.c.Nodes() {
				_, _ = r.c.Redeliver(r.ctx, m, n.ID()) // most are refused
			}
		}
		if after := r.await("rest", atRest); after.Version != before.Version {
			r.Fatalf("the layout went from\n%sto\n%s", describe(before), describe(after))
		}
		r.checkPast(p)
	})
}

func TestALearnerIsInNoQuorum(t *testing.T) {
	run(t, cluster(4), func(r *rig) {
		r.load()
		r.must(r.c.AwaitQuiet(r.ctx))
		learner := r.c.PauseAt(failpoint.MemberAfterAdd, 1)
		filled := r.c.At(failpoint.SnapshotAfterRecord, 1, func(sim.Hit) {})
		moved, _ := r.background(func(ctx context.Context) error { return r.admin.Move(ctx, wire.MoveRequest{Group: 1, From: 3, To: 4}) })
		r.reach(learner)
		r.reach(filled)
		time.Sleep(time.Second)
		get := &shard.GetRequest{Keys: [][]byte{[]byte("a")}}
		_, err := shard.Get.Call(r.ctx, r.at(1, 1), get)
		r.must(err)
		r.c.Isolate(1, 4)
		limited, cancel := context.WithTimeout(r.ctx, faultTime)
		defer cancel()
		id := r.newID()
		wrote, _ := r.background(func(context.Context) error {
			_, err := shard.Fence.Call(limited, r.at(1, 1), &shard.FenceRequest{Decision: shard.Decision{ID: id}})
			return err
		})
		if _, err := shard.Get.Call(limited, r.at(1, 1), get); err == nil {
			r.Error("a leader with only a learner served a read")
		}
		if wrote() == nil {
			r.Error("a leader with only a learner logged an entry")
		}
		r.c.Heal()
		learner.Release()
		_ = moved() // the partition may have hidden the catalog from it
		r.await("the move", placed(1, 1, 2, 4))
		r.audit()
	})
}

func TestNoKeyIsMissingDuringMoves(t *testing.T) {
	runLong(t, cluster(4), func(r *rig) {
		r.c.SetNoise(sim.Noise{Delay: time.Millisecond})
		db := simtest.Open(r.T, r.c)
		inserted, stop := r.background(func(busy context.Context) error {
			for n := 1; tasks.Sleep(busy, 10*time.Millisecond); n++ {
				key := fmt.Sprintf("%c%04d", "az"[n%2], n)
				if _, err := db.Update(r.ctx, func(tx *kv.Tx) error { return tx.Put([]byte(key), []byte("x"), kv.IfAbsent()) }); err != nil {
					return err
				}
				r.want[key] = "x"
				if err := db.View(r.ctx, func(s *kv.Snapshot) error { return count(r.ctx, s, n) }); err != nil {
					return err
				}
			}
			return nil
		})
		for _, to := range []txn.NodeID{4, 1, 2, 3} {
			r.split(boundary)
			r.move(1, to%4+1, to)
			r.merge(boundary)
		}
		stop()
		r.must(inserted())
		if len(r.want) < 8 {
			r.Fatalf("only %d keys were inserted", len(r.want))
		}
		r.audit()
	})
}

func count(ctx context.Context, s *kv.Snapshot, want int) error {
	n := 0
	for _, err := range s.Scan(ctx, kv.Range{}) {
		if err != nil {
			return err
		}
		n++
	}
	if n != want {
		return fmt.Errorf("found %d of %d keys", n, want)
	}
	return nil
}
