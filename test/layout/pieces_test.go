package layout

import (
	"context"
	"errors"
	"maps"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

func (r *rig) putLargeRows() {
	r.Helper()
	keys := make([]string, largeRows)
	for i := range keys {
		keys[i] = largeKey(i)
	}
	r.put("first", keys...)
}

// The first delivery finds its range empty, and commits in one phase. The copy
// finds it full, and so goes to a coordinator, which has never heard of it.
func TestAReplayThatHasBecomeLargeIsNotAppliedAgain(t *testing.T) {
	runLong(t, cluster(3), func(r *rig) {
		commits := r.c.Intercept(sim.Match{Methods: []rpc.MethodID{wire.Commit.ID}, From: sim.Clients}, sim.Record)
		_, err := r.db.Update(r.ctx, func(tx *kv.Tx) error {
			return errors.Join(tx.DeleteRange(kv.Prefix([]byte("k"))), tx.Add([]byte("n"), 1))
		})
		r.must(err)
		commits.Release()
		r.want["n"] = "1"

		r.putLargeRows()
		_, err = r.c.Redeliver(r.ctx, commits.Messages()[0], 1)
		r.audit()
		r.fails(err, txn.TxDone)
	})
}

func TestShardsMergeInsideALargeCommit(t *testing.T) {
	for name, c := range map[string]struct{ deletion, boundary string }{
		"a range on the left":                             {"a range", "m"},
		"a range on the right":                            {"a range", "c"},
		"a range on both sides":                           {"a range", "k0010"},
		"single keys on the left":                         {"single keys", "m"},
		"staged keys on the left, and a few on the right": {"single keys", "k0590"},
	} {
		t.Run(name, func(t *testing.T) {
			runLong(t, cluster(3, c.boundary), func(r *rig) {
				commit := r.pauseLargeCommit(largeDeletions()[c.deletion])
				r.merge(c.boundary)
				commit.end()
			})
		})
	}
}

// pausePreparedLargeCommit prepares a deletion of all the rows but one, leaves it
// prepared for a while, commits it, and pauses it after its first piece.
func (r *rig) pausePreparedLargeCommit(deletion func(*rig, *kv.Tx), hold time.Duration) *sim.Trap {
	r.putLargeRows()
	tx, err := r.db.Begin(r.ctx)
	r.must(err)
	deletion(r, tx)
	r.must(tx.Put([]byte(largeKey(1)), []byte("spared")))
	r.must(tx.Prepare(r.ctx))
	time.Sleep(hold)

	trap := r.c.PauseAt(failpoint.ShardAfterPiece, 0)
	_, err = r.db.CommitPrepared(r.ctx, tx.ID())
	r.must(err)
	maps.DeleteFunc(r.want, func(key, _ string) bool { return key[0] == 'k' })
	r.want[largeKey(1)] = "spared"
	r.reach(trap)
	return trap
}

func TestABackupWaitsForAPreparedTransactionThatIsBeingWritten(t *testing.T) {
	runLong(t, cluster(3), func(r *rig) {
		trap := r.pausePreparedLargeCommit(largeDeletions()["a range"], 2*time.Second)
		snapshot, err := r.admin.Snapshot(r.ctx, 0)
		r.must(err)
		defer snapshot.Close()
		snapshot.FailOnPrepared = true
		got := contents{}
		wait, _ := r.background(func(ctx context.Context) error {
			for row, err := range snapshot.Scan(ctx, txn.Query{}) {
				if err != nil {
					return err
				}
				got[string(row.Key)] = string(row.Value)
			}
			return nil
		})
		time.Sleep(2 * time.Second)
		list, err := r.admin.Transactions(r.ctx)
		r.must(err)
		trap.Release()
		r.must(wait())
		r.same(got, r.want)
		if len(list.Transactions) != 1 || list.Transactions[0].State != wire.TxnCommitting {
			r.Fatalf("the transactions are %+v; want one that is committing", list.Transactions)
		}
	})
}

// The commit's timestamp is below the horizon, so its own deletions are swept
// while it is still prepared. The next leader then writes them again.
func TestCollectionPassesALargeCommitBetweenItsPieces(t *testing.T) {
	for name, deletion := range largeDeletions() {
		t.Run(name, func(t *testing.T) {
			config := cluster(3)
			config.History, config.Tuning.KeepOutcomes = 2*time.Second, 4*time.Second
			runLong(t, config, func(r *rig) {
				trap := r.pausePreparedLargeCommit(deletion, 15*time.Second)
				leader := r.c.Node(r.reach(trap).Node)
				time.Sleep(10 * time.Second)
				r.must(r.c.Check(r.ctx))
				leader.Crash()
				r.start(leader.ID())
				r.audit()
			})
		})
	}
}
