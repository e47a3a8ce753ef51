package layout

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/coordinator"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// change ends the Lead that has the keys around the boundary. A further shard
// from "t" on stays as it is.
type change struct {
	name   string
	config sim.Config
	make   func(*rig)
}

func changes() []change {
	return []change{
		{"split", cluster(3, "t"), func(r *rig) { r.split(boundary) }},
		{"merge", cluster(3, boundary, "t"), func(r *rig) { r.merge(boundary) }},
		{"move", cluster(4, "t"), func(r *rig) { r.move(1, 1, 4) }},
		{"merge-and-split", cluster(3, boundary, "t"), func(r *rig) { r.merge(boundary); r.split("mab") }},
	}
}

func (r *rig) drop(methods ...rpc.MethodID) *sim.Rule {
	return r.c.Intercept(sim.Match{Methods: methods}, sim.Drop)
}

func (r *rig) commitLater(tx *kv.Tx) (wait func() error) {
	wait, _ = r.background(func(ctx context.Context) error {
		_, err := tx.Commit(ctx)
		return err
	})
	return wait
}

func (r *rig) restartAll() {
	for _, n := range r.c.Nodes() {
		n.Crash()
	}
	for _, n := range r.c.Nodes() {
		r.start(n.ID())
	}
	r.await("leaders", atRest)
}

func TestACommitAcrossAChangeIsAtomic(t *testing.T) {
	for _, moment := range []struct {
		name    string
		pause   stop
		commits bool
	}{
		{"routed", stop{failpoint.GatewayBeforeSeal, 0}, false},
		{"sealed", stop{failpoint.GatewayAfterTimestamp, 0}, false},
		{"prepared-on-the-others", stop{failpoint.ShardBeforePrepare, 1}, false},
		{"prepared", stop{failpoint.CoordinatorAfterPrepare, 0}, true},
		{"decided", stop{failpoint.CoordinatorBeforeFinish, 0}, true},
		{"finished-on-the-others", stop{failpoint.ShardBeforeFinish, 1}, true},
	} {
		for _, change := range changes() {
			t.Run(moment.name+"/"+change.name, func(t *testing.T) {
				runner := runLong
				if change.name == "merge-and-split" && moment.commits {
					runner = run
				}
				runner(t, change.config, func(r *rig) {
					r.load()
					r.must(r.c.AwaitQuiet(r.ctx))
					tx := r.straddle()
					_, err := tx.Get(r.ctx, []byte("l0"))
					r.fails(err, kv.ErrNotFound)
					// Otherwise the participants would finish by themselves, before the change.
					asks := r.drop(coordinator.Ask.ID, shard.Inquire.ID)
					trap := r.c.PauseAt(moment.pause.point, moment.pause.group)
					committed := r.commitLater(tx)
					r.reach(trap)
					time.Sleep(50 * time.Millisecond) // for the other participants to get as far as they can
					change.make(r)
					trap.Release()
					asks.Release()
					err = committed()
					if moment.commits {
						r.must(err)
						r.straddled()
					} else {
						r.fails(err, kv.ErrAborted)
					}
					r.same(r.read(0), r.want)
					r.restartAll()
					r.audit()
				})
			})
		}
	}
}

func TestAnOpenTransactionAbortsOnlyIfItHadLocks(t *testing.T) {
	for _, change := range changes() {
		t.Run(change.name, func(t *testing.T) {
			runLong(t, change.config, func(r *rig) {
				r.load()
				blind := r.straddle()
				var readers []*kv.Tx
				for _, written := range []string{"a", "s", "z"} {
					tx, err := r.db.Begin(r.ctx)
					r.must(err)
					_, err = tx.Get(r.ctx, []byte("s"))
					r.must(err)
					r.must(tx.Put([]byte(written), []byte("from a stale read")))
					readers = append(readers, tx)
				}
				change.make(r)
				r.put("overwritten", "s")
				for _, tx := range readers {
					r.fails(r.commitLater(tx)(), kv.ErrAborted)
				}
				r.must(r.commitLater(blind)())
				r.straddled()
				r.audit()
			})
		})
	}
}

// prepareStaged prepares a transaction whose writes are staged.
func (r *rig) prepareStaged(prefix string) (commit func()) {
	tx, err := r.db.Begin(r.ctx)
	r.must(err)
	written := contents{}
	for i := range 6 {
		key, value := fmt.Sprint(prefix, i), strings.Repeat("x", txn.ChunkBytes/2)
		written[key] = value
		r.must(tx.Put([]byte(key), []byte(value)))
	}
	r.must(tx.DeleteRange(kv.Range{Start: []byte("lx"), End: []byte("mx")}))
	r.must(tx.Prepare(r.ctx))
	return func() {
		_, err := r.db.CommitPrepared(r.ctx, tx.ID())
		r.must(err)
		for key, value := range written {
			r.want[key] = value
		}
		for _, key := range []string{"ly", "m", "ma"} {
			delete(r.want, key)
		}
	}
}

func (r *rig) refused(err error, reason string) {
	r.Helper()
	r.fails(err, txn.Refused)
	if !strings.Contains(err.Error(), reason) {
		r.Fatalf("the refusal %q does not say %q", err, reason)
	}
}

func TestAStagedTransactionStaysWithItsShard(t *testing.T) {
	runLong(t, cluster(3, boundary), func(r *rig) {
		r.load()
		commit := r.prepareStaged("p")
		r.refused(r.admin.Split(r.ctx, []byte("p3")), "large transaction is prepared")
		r.refused(askMerge(r.ctx, r), "large transaction is prepared")
		commit()
		r.audit()
		r.split("p3")

		// The left shard gives nothing away, so there it is no obstacle.
		r.load()
		commit = r.prepareStaged("b")
		r.merge(boundary)
		commit()
		r.audit()
	})
}

func TestAVoteOnTheRightIsNoYesForTheLeft(t *testing.T) {
	run(t, cluster(3, boundary), func(r *rig) {
		r.load()
		r.must(r.c.AwaitQuiet(r.ctx))
		prepares := r.c.Intercept(sim.Match{Methods: []rpc.MethodID{shard.Prepare.ID}}, sim.Record)
		trap := r.c.PauseAt(failpoint.ShardBeforePrepare, 1)
		committed := r.commitLater(r.straddle())
		r.reach(trap)
		r.await("the right shard's vote", func(s *wire.StatusReply) bool { return s.Shards[1].Load.InDoubt == 1 })
		r.merge(boundary)
		if n := r.shardOf("a").Load.InDoubt; n != 1 || len(prepares.Messages()) != 2 {
			r.Fatalf("%d transactions are in doubt, after %d requests for votes", n, len(prepares.Messages()))
		}
		defer trap.Release()
		r.c.At(failpoint.ShardAfterPrepare, 1, func(sim.Hit) { r.Error("the left shard voted yes") })
		for _, m := range prepares.Messages() {
			m.Request.Bundle = false // a bundle of one has the same body, and hides the error in its reply
			_, err := r.leaderOf(1).Call(r.ctx, m.Request)
			r.fails(err, txn.Aborted)
		}
		trap.Release()
		r.fails(committed(), kv.ErrAborted)
		r.audit()
	})
}

// The writer of "z" is left in doubt, and asks whoever has "n" by then.
func TestFinishedBeforeAChangeIsNotTakenForNotVoted(t *testing.T) {
	for _, change := range changes() {
		t.Run(change.name, func(t *testing.T) {
			change.config.Nodes = 5 // no two leaders share a node, so every message can be lost
			if change.name == "move" {
				change.make = func(r *rig) { r.move(1, 1, 5); r.split(boundary) }
			}
			runLong(t, change.config, func(r *rig) {
				last := r.shardOf("z").ID
				asks, inquiries := r.drop(coordinator.Ask.ID), r.drop(shard.Inquire.ID)
				finishes := r.c.Intercept(sim.Match{Methods: []rpc.MethodID{shard.Finish.ID}, Group: last}, sim.Drop)
				c := r.put("both", "n", "z")
				r.await("one writer to finish", func(s *wire.StatusReply) bool { return s.Shards[len(s.Shards)-2].Load.InDoubt == 0 })
				change.make(r)
				id, err := txn.ParseID(string(c.id))
				r.must(err)
				for range 2 {
					outcome, err := shard.Inquire.Call(r.ctx, r.leaderOf(r.shardOf("n").ID), &shard.Inquiry{ID: id, Key: []byte("n")})
					r.must(err)
					if outcome.Verdict == txn.Abort {
						r.Fatal("the shard says that it never voted")
					}
				}
				inquiries.Release()
				time.Sleep(faultTime)
				asks.Release()
				finishes.Release()
				r.resolves(c)
				r.audit()
			})
		})
	}
}
