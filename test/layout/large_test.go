package layout

import (
	"context"
	"fmt"
	"maps"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// A transaction is large by the bytes of its keys, so long ones keep the tests quick.
const largeRows = 600

func largeKey(i int) string { return fmt.Sprintf("k%04d%s", i, strings.Repeat("-", 4000)) }

// largeDeletions are the ways to delete all the rows.
func largeDeletions() map[string]func(*rig, *kv.Tx) {
	return map[string]func(*rig, *kv.Tx){
		"a range": func(r *rig, tx *kv.Tx) { r.must(tx.DeleteRange(kv.Prefix([]byte("k")))) },
		"single keys": func(r *rig, tx *kv.Tx) {
			for i := range largeRows {
				r.must(tx.Delete([]byte(largeKey(i))))
			}
		},
	}
}

// largeCommit is a commit that has been paused in the middle of its pieces.
type largeCommit struct {
	*rig
	trap   *sim.Trap
	leader *sim.Node
	// before is the time of the contents that it deletes.
	before   kv.Timestamp
	contents contents
	// end lets it go on, and checks what it leaves.
	end func()
}

func (r *rig) pauseLargeCommit(deletion func(*rig, *kv.Tx)) *largeCommit {
	keys := []string{"a", "z"}
	for i := range largeRows {
		keys = append(keys, largeKey(i))
	}
	c := &largeCommit{rig: r, before: r.put("first", keys...).at}
	c.contents = maps.Clone(r.want)
	// A commit across shards is answered before its pieces, which the traps must not catch.
	r.must(r.c.AwaitQuiet(r.ctx))

	tx, err := r.db.Begin(r.ctx)
	r.must(err)
	deletion(r, tx)
	maps.DeleteFunc(r.want, func(key, _ string) bool { return key[0] == 'k' })
	for _, key := range []string{largeKey(1), largeKey(largeRows - 1), "kz"} {
		r.must(tx.Put([]byte(key), []byte("spared")))
		r.want[key] = "spared"
	}

	// By the second piece, some of the rows have been deleted in either way.
	first := r.c.PauseAt(failpoint.ShardAfterPiece, 0)
	c.trap = r.c.PauseAt(failpoint.ShardAfterPiece, 0)
	var at kv.Timestamp
	wait, _ := r.background(func(ctx context.Context) (err error) {
		at, err = tx.Commit(ctx)
		return err
	})
	r.reach(first)
	first.Release()
	c.leader = r.c.Node(r.reach(c.trap).Node)
	c.end = func() {
		c.trap.Release()
		r.must(wait())
		r.audit()
		r.same(r.read(c.before), c.contents)
		r.resolves(commit{tx.ID(), "kz", at})
		// A writer on another shard that was in doubt would ask this.
		id, err := txn.ParseID(string(tx.ID()))
		r.must(err)
		outcome, err := shard.Inquire.Call(r.ctx, r.leaderOf(1), &shard.Inquiry{ID: id, Key: []byte("a")})
		r.must(err)
		if outcome.Verdict != txn.Commit || kv.Timestamp(outcome.Timestamp) != at {
			r.Fatalf("the shard's record is %+v; want a commit at %d", outcome, at)
		}
	}
	return c
}

func TestOtherKeysAreServedDuringALargeCommit(t *testing.T) {
	for name, deletion := range largeDeletions() {
		t.Run(name, func(t *testing.T) {
			run(t, cluster(3), func(r *rig) {
				c := r.pauseLargeCommit(deletion)
				r.put("meanwhile", "a", "z")
				if got, err := r.db.Get(r.ctx, []byte("a")); err != nil || string(got) != "meanwhile" {
					t.Fatalf("another key is %q, %v", got, err)
				}
				r.must(r.db.View(r.ctx, func(s *kv.Snapshot) error {
					for row, err := range s.Scan(r.ctx, kv.Range{}, kv.Limit(1)) {
						if err != nil || string(row.Value) != "meanwhile" {
							t.Errorf("a scan that stops short of the rows found %q, %v", row.Value, err)
						}
					}
					return nil
				}))
				r.same(r.read(c.before), c.contents)
				r.must(r.c.Check(r.ctx))

				// One of these has been deleted already, and the other has not.
				for _, key := range []string{largeKey(0), largeKey(largeRows - 2)} {
					ctx, cancel := context.WithTimeout(r.ctx, time.Second)
					_, err := r.db.Get(ctx, []byte(key))
					cancel()
					r.fails(err, context.DeadlineExceeded)
				}
				c.end()
			})
		})
	}
}

func TestALargeCommitSurvivesInterruptions(t *testing.T) {
	interruptions := map[string]func(*largeCommit){
		"its leader crashes": func(c *largeCommit) {
			c.leader.Crash()
			_, err := c.c.Leader(c.ctx, 1, c.leader.ID())
			c.must(err)
			c.start(c.leader.ID())
		},
		"every node crashes": func(c *largeCommit) {
			for _, n := range c.c.Nodes()[:3] {
				n.Crash()
			}
			c.start(1, 2, 3)
		},
		"a replica is copied": func(c *largeCommit) {
			c.start(4)
			c.await("four nodes", func(s *wire.StatusReply) bool { return len(s.Nodes) == 4 })
			c.move(1, 3, 4)
			c.must(c.c.Check(c.ctx))
		},
	}
	for how, deletion := range largeDeletions() {
		for name, interrupt := range interruptions {
			t.Run(how+"/"+name, func(t *testing.T) {
				runLong(t, sim.Config{Nodes: 3, Spares: 1}, func(r *rig) {
					c := r.pauseLargeCommit(deletion)
					interrupt(c)
					c.end()
				})
			})
		}
	}
}

func TestAShardSplitsInsideALargeRangeDeletion(t *testing.T) {
	runLong(t, cluster(3), func(r *rig) {
		c := r.pauseLargeCommit(largeDeletions()["a range"])
		r.split("k0300")
		c.end()
	})
}

func TestARefusedSplitDoesNotRestartALargeCommit(t *testing.T) {
	countPieces := func(meanwhile func(*rig)) int32 {
		var pieces atomic.Int32
		config := cluster(3)
		config.Failpoints = func(h sim.Hit) {
			if h.Point == failpoint.ShardAfterPiece {
				pieces.Add(1)
			}
		}
		runLong(t, config, func(r *rig) {
			c := r.pauseLargeCommit(largeDeletions()["single keys"])
			meanwhile(r)
			c.end()
		})
		return pieces.Load()
	}
	undisturbed := countPieces(func(*rig) {})
	disturbed := countPieces(func(r *rig) {
		if err := r.admin.Split(r.ctx, []byte("k0300")); err == nil {
			t.Error("the shard split, although a staged transaction was prepared")
		}
	})
	// The piece that was paused had not been noted yet.
	if disturbed > undisturbed+1 {
		t.Fatalf("the commit took %d pieces, and %d after a refused split", undisturbed, disturbed)
	}
}
