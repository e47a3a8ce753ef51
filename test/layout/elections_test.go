package layout

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

func (r *rig) putWithin(limit time.Duration, key string) error {
	ctx, cancel := context.WithTimeout(r.ctx, limit)
	defer cancel()
	_, err := r.db.Put(ctx, []byte(key), []byte("v"))
	if err == nil {
		r.want[key] = "v"
	}
	return err
}

func appends(group txn.GroupID, from, to txn.NodeID) sim.Match {
	return sim.Match{Methods: []rpc.MethodID{sim.RaftAppend}, Group: group, From: from, To: to}
}

// removalMisses moves shard 1 from {1,2,3} to {1,2,4}. Its leader, node 1, dies
// when it has sent the entry that removes node 3 to all but the missing nodes.
func (r *rig) removalMisses(missing ...txn.NodeID) {
	r.load()
	promoted := r.c.PauseAt(failpoint.MemberAfterPromote, 1)
	_, abandon := r.background(func(ctx context.Context) error {
		return r.admin.Move(ctx, wire.MoveRequest{Group: 1, From: 3, To: 4})
	})
	defer abandon()
	if hit := r.reach(promoted); hit.Node != 1 {
		r.Fatalf("node %d leads", hit.Node)
	}
	time.Sleep(90 * time.Millisecond)
	synctest.Wait()
	// The placement is logged just before the removal, and must still commit.
	placement := r.c.Intercept(appends(1, 1, 0), sim.Hold)
	removed := r.c.PauseAt(failpoint.MemberAfterRemove, 1)
	promoted.Release()
	synctest.Wait()
	for _, node := range missing {
		defer r.c.Intercept(appends(1, 1, node), sim.Drop).Release()
	}
	placement.Release()
	r.reach(removed)
	time.Sleep(60 * time.Millisecond)
	r.c.Node(1).Crash()
}

func TestAMajorityElectsWhoeverHasTheRemoval(t *testing.T) {
	for _, missing := range [][]txn.NodeID{{}, {2}, {3}, {4}, {2, 3}, {2, 4}, {3, 4}, {2, 3, 4}} {
		t.Run(fmt.Sprint("missing-", missing), func(t *testing.T) {
			run(t, cluster(4), func(r *rig) {
				r.removalMisses(missing...)
				r.must(r.putWithin(10*time.Second, "k"))
				r.start(1)
				r.await("the move", placed(1, 1, 2, 4))
				r.audit()
			})
		})
	}
}

func TestTheLeaderOfAHalfSentRemovalReturnsDamaged(t *testing.T) {
	run(t, cluster(4), func(r *rig) {
		r.removalMisses(2, 4)
		r.must(r.c.Node(1).Files().Remove(sim.Dir + "/MARK"))
		r.start(1)
		r.must(r.putWithin(10*time.Second, "k"))
		r.same(r.read(0), r.want)
	})
}

// This is the exception that docs/layout.md states. Node 3's copy of the parent
// may be needed to revive the parent, so the child must not take its keys.
func TestAChildWaitsForTheMajorityOfAParentThatMissedTheSplit(t *testing.T) {
	run(t, cluster(5), func(r *rig) {
		r.load()
		r.c.Node(3).Crash()
		r.await("node 3 to be missed", func(s *wire.StatusReply) bool { return atRest(s) && !s.Nodes[2].Live })
		r.split(boundary)
		r.move(r.shardOf("n").ID, 1, 4)
		r.c.Node(1).Crash()
		r.c.Node(2).Crash()
		r.start(3)
		limited, cancel := context.WithTimeout(r.ctx, 10*time.Second)
		defer cancel()
		if _, err := r.db.Get(limited, []byte("n")); err == nil {
			r.Fatal("the child serves from nodes 3 and 4, so the exception in the manual is out of date")
		}
		r.start(1) // It has no replica of the child.
		r.must(r.putWithin(10*time.Second, "n"))
		r.same(r.read(0), r.want)
	})
}
