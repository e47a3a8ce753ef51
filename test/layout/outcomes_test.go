package layout

import (
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

func (r *rig) newID() txn.ID { return txn.NewID(r.admin.Now(), 1, txn.Traits{}) }

// commitLate sends a one-phase commit to the shard that has the key now, as a gateway would.
func (r *rig) commitLate(id txn.ID, key, value string) txn.Verdict {
	r.Helper()
	return r.commitTo(r.shardOf(key).ID, id, key, value).Verdict
}

func (r *rig) commitTo(group txn.GroupID, id txn.ID, key, value string) txn.Outcome {
	r.Helper()
	reply, err := shard.Commit.Call(r.ctx, r.leaderOf(group), &shard.CommitRequest{
		Txn: shard.TxnRef{Age: txn.Age{ID: id}}, Writes: shard.Writes{List: []txn.Write{{Op: txn.Put, Key: []byte(key), Value: []byte(value)}}},
	})
	r.must(err)
	return reply.Outcome
}

func TestAFenceFollowsItsKeys(t *testing.T) {
	for _, change := range changes() {
		t.Run(change.name, func(t *testing.T) {
			runLong(t, change.config, func(r *rig) {
				r.load()
				hinted, unhinted, unfenced := r.newID(), r.newID(), r.newID()
				for id, hint := range map[txn.ID]string{hinted: "n", unhinted: ""} {
					_, err := r.resolve(kv.TxID(id.String()), hint)
					r.fails(err, kv.ErrAborted)
				}
				change.make(r)
				r.split("mz")
				r.restartAll()
				for _, id := range []txn.ID{hinted, unhinted} {
					if verdict := r.commitLate(id, "n", "late"); verdict != txn.Abort {
						r.Errorf("a commit after its fence has verdict %d", verdict)
					}
				}
				r.commitLate(unfenced, "o", "in time")
				r.want["o"] = "in time"
				r.audit()
			})
		})
	}
}

func TestAFenceDuringAMergeHoldsAfterIt(t *testing.T) {
	run(t, cluster(3, boundary), func(r *rig) {
		id := r.newID()
		// The handoff has been read, and cannot carry this fence.
		ready := r.c.PauseAt(failpoint.ControllerAfterReady, 0)
		merged, _ := r.background(r.merging)
		r.reach(ready)
		absorbing := r.c.PauseAt(failpoint.ShardBeforeReshape, 1)
		ready.Release()
		r.reach(absorbing)
		r.c.At(failpoint.ShardAfterFence, 2, func(sim.Hit) { time.AfterFunc(100*time.Millisecond, absorbing.Release) })
		_, err := r.resolve(kv.TxID(id.String()), "n")
		r.fails(err, kv.ErrAborted)
		r.must(merged())
		if verdict := r.commitLate(id, "n", "late"); verdict != txn.Abort {
			r.Errorf("a commit after its fence has verdict %d", verdict)
		}
		r.audit()
	})
}

func TestACommitResolvesUntilItIsTooOld(t *testing.T) {
	config := cluster(3, "t")
	config.Tuning.KeepOutcomes = 5 * time.Second
	run(t, config, func(r *rig) {
		commits := []commit{r.put("1", "n"), r.put("2", "z")}
		r.split(boundary)
		commits = append(commits, r.put("3", "o"))
		r.resolves(commits...)
		r.merge("t")
		r.resolves(commits...)
		r.merge(boundary)
		r.resolves(commits...)
		r.split("c")
		r.resolves(commits...)

		tooOld := 0
		r.await("the commits to be forgotten", func(s *wire.StatusReply) bool {
			tooOld = 0
			for _, c := range commits {
				for _, hint := range []string{c.key, ""} {
					if at, err := r.resolve(c.id, hint); at != c.at {
						r.fails(err, kv.ErrTooOld)
						tooOld++
					}
				}
			}
			time.Sleep(200 * time.Millisecond)
			return len(s.Retired) == 0 && tooOld == 2*len(commits)
		})
		r.audit()
	})
}

// The fence that a child logs for its parent's commit must not outlive that commit.
func TestAChildDoesNotCallItsParentsForgottenCommitAborted(t *testing.T) {
	config := cluster(3)
	config.Tuning.KeepOutcomes = 4 * time.Second
	runLong(t, config, func(r *rig) {
		c := r.put("1", "n")
		time.Sleep(5 * time.Second)
		r.split(boundary)
		for start := time.Now(); time.Since(start) < 4*config.Tuning.KeepOutcomes; time.Sleep(250 * time.Millisecond) {
			if at, err := r.resolve(c.id, "n"); at != c.at {
				r.fails(err, kv.ErrTooOld)
			}
		}
		_, err := r.resolve(c.id, "n")
		r.fails(err, kv.ErrTooOld)
	})
}

func TestACopyOfACommitIsNotAppliedAgain(t *testing.T) {
	for _, change := range changes() {
		t.Run(change.name, func(t *testing.T) {
			runLong(t, change.config, func(r *rig) {
				id, group := r.newID(), r.shardOf("n").ID
				first := r.commitTo(group, id, "n", "first")
				change.make(r)
				r.put("second", "n")
				if again := r.commitTo(group, id, "n", "first"); again.Verdict != txn.Commit || again.Timestamp != first.Timestamp {
					r.Errorf("the commit ended as %+v, and its copy as %+v", first, again)
				}
				r.resolves(commit{kv.TxID(id.String()), "n", kv.Timestamp(first.Timestamp)})
				r.audit()
			})
		})
	}
}

func TestAPreparedTransactionOutlastsItsShardAndTheFloor(t *testing.T) {
	config := cluster(3, boundary)
	config.History, config.Tuning.KeepOutcomes = time.Second, time.Second
	run(t, config, func(r *rig) {
		prepared := r.makePast().prepared
		r.merge(boundary)
		r.await("the retired shard to go", func(s *wire.StatusReply) bool { return len(s.Retired) == 0 })
		r.split("mab")
		_, err := r.db.CommitPrepared(r.ctx, prepared)
		r.must(err)
		r.straddled()
		r.audit()
	})
}
