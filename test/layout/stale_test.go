package layout

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// killDuringACopyOfAMerge merges two shards, begins to move the result to node 4,
// and kills nodes during the copy. They restart from before the Absorb.
func (r *rig) killDuringACopyOfAMerge(killed ...txn.NodeID) {
	r.load()
	r.merge(boundary)
	r.must(r.c.AwaitSpread(r.ctx))
	slow := r.c.Intercept(sim.Match{Methods: []rpc.MethodID{snapshotChunk}, Group: 1}, sim.Drop)
	defer slow.Release()
	added := r.c.At(failpoint.MemberAfterAdd, 1, func(sim.Hit) {})
	_, abandon := r.background(func(ctx context.Context) error {
		return r.admin.Move(ctx, wire.MoveRequest{Group: 1, From: 1, To: 4})
	})
	r.reach(added)
	time.Sleep(time.Second)
	abandon()
	for _, id := range killed {
		r.c.Node(id).CrashKeeping(100)
	}
}

// A newcomer that was sent a state from before the merge would replay the Absorb without the right
// shard's versions, and would have to be quarantined.
func TestANewcomerIsSentNothingFromBeforeItsPlace(t *testing.T) {
	finish := func(r *rig) {
		r.await("the move", placed(1, 2, 3, 4))
		r.must(r.c.AwaitSpread(r.ctx))
		r.audit()
		if n := r.await("rest", atRest).Nodes[3].Counters.Quarantines; n > 0 {
			r.Errorf("node 4 was sent wrong data %d times", n)
		}
	}
	t.Run("a-late-first-commit", func(t *testing.T) {
		run(t, cluster(4, boundary), func(r *rig) {
			r.killDuringACopyOfAMerge(1, 2, 3)
			var held []*sim.Rule
			for _, id := range []txn.NodeID{1, 2, 3} {
				held = append(held, r.c.Intercept(appends(1, 0, id), sim.Hold))
			}
			led := r.c.Intercept(appends(1, 0, 4), sim.Record)
			r.start(1, 2, 3)
			for n := 0; n < 1000 && len(led.Messages()) == 0; n++ {
				time.Sleep(10 * time.Millisecond)
			}
			time.Sleep(200 * time.Millisecond)
			for _, rule := range held {
				rule.Release()
			}
			finish(r)
		})
	})
	for _, killed := range [][]txn.NodeID{{1}, {1, 2, 3}} {
		t.Run(fmt.Sprint("killed-", killed), func(t *testing.T) {
			run(t, cluster(4, boundary), func(r *rig) {
				r.killDuringACopyOfAMerge(killed...)
				r.c.SetNoise(sim.Noise{Delay: time.Millisecond})
				r.start(killed...)
				finish(r)
			})
		})
	}
}

func TestADeposedLeaderDoesNotTakeForgottenForAborted(t *testing.T) {
	config := cluster(3, boundary)
	config.Tuning.KeepOutcomes = 2 * time.Second
	run(t, config, func(r *rig) {
		r.put("old", "a", "n")
		time.Sleep(2 * time.Second)
		near, far := simtest.Open(r.T, r.c, 2), simtest.Open(r.T, r.c, 1)
		tx, err := far.Begin(r.ctx)
		r.must(err)
		r.must(tx.Put([]byte("a"), []byte("new")))
		r.must(tx.Put([]byte("n"), []byte("new")))
		r.must(tx.Prepare(r.ctx))
		var a, n []byte
		read, _ := r.background(func(ctx context.Context) error {
			return near.View(ctx, func(s *kv.Snapshot) (err error) {
				if n, err = s.Get(ctx, []byte("n")); err == nil {
					a, err = s.Get(ctx, []byte("a"))
				}
				return err
			})
		})
		time.Sleep(time.Second) // the read is confirmed, and waits at node 2
		r.c.Node(2).Strand()
		_, err = far.CommitPrepared(r.ctx, tx.ID())
		r.must(err)
		time.Sleep(20 * time.Second)
		_, err = far.Resolve(r.ctx, tx.ID())
		r.fails(err, kv.ErrTooOld)
		// Its question is answered before any Raft message of the shard gets through.
		out := r.c.Intercept(sim.Match{Methods: []rpc.MethodID{sim.RaftAppend, raftVote}, Group: 2, From: 2}, sim.Drop)
		in := r.c.Intercept(sim.Match{Methods: []rpc.MethodID{sim.RaftAppend, raftVote}, Group: 2, To: 2}, sim.Drop)
		r.reach(r.c.At(failpoint.ShardBeforeAsk, 2, func(sim.Hit) { r.c.Heal() }))
		time.Sleep(100 * time.Millisecond)
		out.Release()
		in.Release()
		r.must(read())
		if string(a) != string(n) {
			r.Errorf("one snapshot saw a=%s and n=%s", a, n)
		}
	})
}
