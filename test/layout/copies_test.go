package layout

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// forwarded is a transaction that lives on node 1 and is used through node 2.
type forwarded struct {
	*rig
	id          txn.ID
	home, other *client.Client
	// hog takes up so much of node 1's buffer that no bulkyPut fits beside it.
	hog *client.Txn
}

func bulkyPut(key string) txn.Write {
	return txn.Write{Op: txn.Put, Key: []byte(key), Value: []byte(strings.Repeat("x", 2500))}
}

func runForwarded(t *testing.T, fn func(forwarded)) {
	config := cluster(3)
	config.Tuning.MaxBufferedBytes = 4000
	run(t, config, func(r *rig) {
		through := func(node txn.NodeID) *client.Client {
			c, err := r.c.Client(r.ctx, node)
			r.must(err)
			r.Cleanup(func() { _ = c.Close() })
			return c
		}
		f := forwarded{rig: r, home: through(1), other: through(2)}
		hogID, err := f.home.Begin(r.ctx, wire.BeginRequest{})
		r.must(err)
		f.id, err = f.home.Begin(r.ctx, wire.BeginRequest{})
		r.must(err)
		f.hog = f.home.Attach(hogID)
		r.must(f.hog.Write(bulkyPut("hog")))
		r.must(f.hog.Flush(r.ctx))
		fn(f)
	})
}

func (f forwarded) write(writes ...txn.Write) error {
	handle := f.other.Attach(f.id)
	for _, w := range writes {
		f.must(handle.Write(w))
	}
	return handle.Flush(f.ctx)
}

func TestARefusedWriteLandsByItsCopy(t *testing.T) {
	savepoint := txn.Write{Op: txn.Savepoint, Key: []byte("s")}
	for name, c := range map[string]struct {
		request func(forwarded) error
		refusal error
	}{
		"a write": {func(f forwarded) error { return f.write(bulkyPut("refused")) }, txn.Unavailable},
		"a commit with writes": {func(f forwarded) error {
			_, err := f.other.CommitBatch(f.ctx, client.Batch{ID: f.id, Writes: []txn.Write{bulkyPut("refused")}})
			return err
		}, txn.Unavailable},
		"a read with writes": {func(f forwarded) error {
			handle := f.other.Attach(f.id)
			f.must(handle.Write(bulkyPut("refused")))
			_, err := handle.Get(f.ctx, [][]byte{[]byte("k")}, false)
			return err
		}, txn.Unavailable},
		"a rollback to a later savepoint": {func(f forwarded) error {
			return f.write(txn.Write{Op: txn.RollbackTo, Key: savepoint.Key})
		}, txn.Invalid},
	} {
		t.Run(name, func(t *testing.T) {
			runForwarded(t, func(f forwarded) {
				sent := f.c.Intercept(sim.Match{Methods: []rpc.MethodID{wire.Write.ID, wire.Commit.ID, wire.Get.ID}, From: 2, To: 1}, sim.Record)
				f.fails(c.request(f), c.refusal)

				// The reason for the refusal passes, and then the copy arrives.
				f.must(f.hog.Rollback(f.ctx))
				f.must(f.write(savepoint, txn.Write{Op: txn.Put, Key: []byte("accepted"), Value: []byte("v")}))
				_, err := f.c.Redeliver(f.ctx, sent.Messages()[0], 1)
				if !errors.Is(err, c.refusal) {
					f.Errorf("the copy was answered %v, want %v", err, c.refusal)
				}

				_, err = f.home.Attach(f.id).Commit(f.ctx)
				f.must(err)
				f.want["accepted"] = "v"
				f.audit()
			})
		})
	}
}

func TestATransactionEndsBeforeItsRefusalsAreForgotten(t *testing.T) {
	runForwarded(t, func(f forwarded) {
		for range 1024 {
			f.fails(f.write(bulkyPut("refused")), txn.Unavailable)
		}
		f.fails(f.write(bulkyPut("refused")), txn.Aborted)
		_, err := f.home.Attach(f.id).Commit(f.ctx)
		f.fails(err, txn.Aborted)
	})
}

// addOnce adds 1 to each key in one transaction. It returns a function that
// delivers the client's request again, and checks that this changes nothing.
func (r *rig) addOnce(keys ...string) (replay func()) {
	commits := r.c.Intercept(sim.Match{Methods: []rpc.MethodID{wire.Commit.ID}, From: sim.Clients}, sim.Record)
	defer commits.Release()
	_, err := r.db.Update(r.ctx, func(tx *kv.Tx) error {
		for _, key := range keys {
			r.must(tx.Add([]byte(key), 1))
		}
		return nil
	})
	r.must(err)
	request := commits.Messages()[0]
	return func() {
		r.Helper()
		for node := txn.NodeID(1); node <= 3; node++ {
			_, answer := r.c.Redeliver(r.ctx, request, node)
			stored := r.read(0)
			for _, key := range keys {
				if stored[key] != "1" {
					r.Fatalf("%s is %s after one add of 1 (node %d answered the copy with %v)", key, stored[key], node, answer)
				}
			}
		}
	}
}

func TestAClientCommitReplayed(t *testing.T) {
	for _, change := range append(changes(),
		change{"splits-in-between", cluster(3), func(r *rig) { r.split(boundary); r.split("f"); r.split("c") }},
		change{"split-and-merge-to-the-left", cluster(3, "c"), func(r *rig) { r.split(boundary); r.merge("c") }},
	) {
		t.Run(change.name, func(t *testing.T) {
			runLong(t, change.config, func(r *rig) {
				// The boundary divides the second transaction's keys, so its copy needs
				// a coordinator after a split, and none after a merge.
				replays := []func(){r.addOnce("n"), r.addOnce("d", "o")}
				change.make(r)
				for _, replay := range replays {
					replay()
				}
			})
		})
	}
}

func TestAClientCommitReplayedWhileItsOutcomeExpires(t *testing.T) {
	config := cluster(3)
	config.Tuning.KeepOutcomes = 4 * time.Second
	runLong(t, config, func(r *rig) {
		replay := r.addOnce("n")
		time.Sleep(5 * time.Second)
		r.split(boundary)
		for range 20 {
			time.Sleep(time.Second)
			replay()
		}
	})
}

func TestATransactionFromBeforeASplitCommitsAfterIt(t *testing.T) {
	run(t, cluster(3), func(r *rig) {
		var open []*kv.Tx
		for _, keys := range [][]string{{"n"}, {"d", "o"}} {
			tx, err := r.db.Begin(r.ctx)
			r.must(err)
			for _, key := range keys {
				r.must(tx.Put([]byte(key), []byte("early")))
				r.want[key] = "early"
			}
			open = append(open, tx)
		}
		time.Sleep(time.Second)
		r.put("later", "p")
		r.split(boundary)
		for _, tx := range open {
			_, err := tx.Commit(r.ctx)
			r.must(err)
		}
		r.audit()
	})
}
