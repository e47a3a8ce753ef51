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

// The deposed leader's node hears of a later topology while a request waits there. If the
// request took that for progress, it would spin, and virtual time would never pass.
func TestARequestAtADeposedControllerDoesNotSpin(t *testing.T) {
	run(t, cluster(4), func(r *rig) {
		r.load()
		catalog := r.await("rest", atRest).Catalog
		near, err := r.c.Client(r.ctx, catalog.Leader)
		r.must(err)
		defer func() { _ = near.Close() }()
		withheld := r.withholdSnapshots(4, 1)
		moved, _ := r.background(func(ctx context.Context) error { return near.Move(ctx, wire.MoveRequest{Group: 1, From: 2, To: 4}) })
		time.Sleep(time.Second)

		r.c.Node(catalog.Leader).Strand()
		const announceTopology rpc.MethodID = 37
		announced := r.c.Intercept(sim.Match{Methods: []rpc.MethodID{announceTopology}}, sim.Record)
		time.Sleep(3 * time.Second)
		far, err := r.c.Client(r.ctx, 4)
		r.must(err)
		defer func() { _ = far.Close() }()
		r.must(far.Drain(r.ctx, wire.DrainRequest{Node: 4, Cancel: true}))
		announced.Release()
		messages := announced.Messages()
		_, err = r.c.Redeliver(r.ctx, messages[len(messages)-1], catalog.Leader)
		r.must(err)
		time.Sleep(time.Second)

		r.c.Heal()
		withheld.Release()
		r.must(moved())
		r.audit()
	})
}

// Node 3 is cut off before node 4 joins, so it cannot tell node 4's ids from invented ones.
func TestANodeWithAnOldTopologyDoesNotCallAnIDInvalid(t *testing.T) {
	config := cluster(3)
	config.Spares = 1
	run(t, config, func(r *rig) {
		stale := simtest.Open(r.T, r.c, 3)
		r.c.Isolate(3)
		r.start(4)
		tx, err := simtest.Open(r.T, r.c, 4).Begin(r.ctx)
		r.must(err)
		r.must(tx.Put([]byte("a"), []byte("prepared")))
		r.must(tx.Prepare(r.ctx))

		limited, cancel := context.WithTimeout(r.ctx, 5*time.Second)
		defer cancel()
		_, err = stale.CommitPrepared(limited, tx.ID())
		r.fails(err, kv.ErrCommitUnknown)

		r.c.Heal()
		_, err = stale.CommitPrepared(r.ctx, tx.ID())
		r.must(err)
	})
}
