package faults

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/kvd-db/kvd/coordinator"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

func protocol() []rpc.MethodID {
	return []rpc.MethodID{
		wire.Get.ID, wire.Scan.ID, wire.Write.ID, wire.Commit.ID, wire.Rollback.ID, wire.Resolve.ID,
		shard.Get.ID, shard.Scan.ID, shard.Stage.ID, shard.Seal.ID, shard.Prepare.ID, shard.Finish.ID, shard.Commit.ID,
		shard.Fence.ID, shard.Validate.ID, shard.Release.ID, shard.Touch.ID,
		coordinator.Commit.ID, coordinator.Ask.ID, coordinator.Fence.ID,
	}
}

// sendEveryMessage ends transactions in every way, so that each message is sent. None
// of them leaves "b" with a value.
func (w *world) sendEveryMessage(db *kv.DB) {
	b := []byte("b")
	w.increment(db)
	w.must(errOf(db.Put(w.ctx, b, []byte("deleted next"))))
	w.must(errOf(db.Update(w.ctx, func(tx *kv.Tx) error {
		return errors.Join(tx.Put(b, make([]byte, txn.ChunkBytes)), tx.Put([]byte("c"), nil))
	})))
	w.must(errOf(db.Delete(w.ctx, b)))

	refusal := errors.New("changed my mind")
	_, err := db.Update(w.ctx, func(tx *kv.Tx) error {
		for _, err := range tx.Scan(w.ctx, kv.Range{}) {
			w.must(err)
		}
		return refusal
	})
	if !errors.Is(err, refusal) {
		w.Fatal(err)
	}

	// This transaction is prepared on both shards, which ask about it, and is then aborted.
	tx, err := db.Begin(w.ctx)
	w.must(err)
	w.must(raise(w.ctx, tx))
	w.must(tx.Put(b, []byte("aborted")))
	time.Sleep(time.Second)
	prepared := w.PauseAt(failpoint.CoordinatorAfterPrepare, 0)
	result := make(chan error, 1)
	go func() { result <- errOf(tx.Commit(w.ctx)) }()
	w.must(errOf(prepared.Wait(w.ctx)))
	time.Sleep(2 * time.Second)
	_, resolved := db.Resolve(w.ctx, tx.ID())
	prepared.Release()
	if err := <-result; !errors.Is(err, kv.ErrAborted) || !errors.Is(resolved, kv.ErrAborted) {
		w.Fatalf("commit: %v; resolve: %v", err, resolved)
	}
}

func TestLateMessagesChangeNothing(t *testing.T) {
	config := twoShards()
	config.Nodes = 5 // Node 5 leads nothing, so all that it sends crosses the network.
	config.Tuning.KeepOutcomes = 20 * time.Second
	for name, wait := range map[string]time.Duration{"at once": 0, "after cleanup": 3 * time.Second, "after forgetting": 70 * time.Second} {
		for _, order := range []string{"in order", "reversed"} {
			t.Run(name+"/"+order, func(t *testing.T) {
				virtual(t, config, func(w *world) {
					rule := w.Intercept(sim.Match{Methods: protocol()}, sim.Record)
					w.sendEveryMessage(simtest.Open(w.T, w.Cluster, 5))
					rule.Release()
					messages := rule.Messages()
					for _, method := range protocol() {
						if !slices.ContainsFunc(messages, func(m sim.Message) bool { return m.Request.Method == method }) {
							w.Errorf("method %d was never sent", method)
						}
					}
					if order == "reversed" {
						slices.Reverse(messages)
					}
					w.increment(w.db)
					time.Sleep(wait)
					w.redeliver(messages)
				})
			})
		}
	}
}

func (w *world) redeliver(messages []sim.Message) {
	answered := 0
	for _, m := range messages {
		if _, err := w.Redeliver(w.within(50*time.Millisecond), m, m.To); err == nil {
			answered++
		}
	}
	if answered == 0 {
		w.Error("no message got through")
	}
	w.verify()
	if value, err := w.db.Get(w.ctx, []byte("b")); !errors.Is(err, kv.ErrNotFound) {
		w.Errorf("b is %.20q, %v", value, err)
	}
	w.increment(w.db)
	w.verify()
}

// Each node leads something: a shard, the coordinator or the timestamps.
func TestAThawedLeaderServesNothingStale(t *testing.T) {
	for id := txn.NodeID(1); id <= 3; id++ {
		t.Run(fmt.Sprint("node ", id), func(t *testing.T) {
			virtual(t, twoShards(), func(w *world) {
				sleeper, other := simtest.Open(w.T, w.Cluster, id), simtest.Open(w.T, w.Cluster, id%3+1)
				w.increment(sleeper)
				time.Sleep(time.Second)
				w.Node(id).Freeze()
				latest := w.increment(other)
				// It wakes cut off, so only its own caution keeps it from answering.
				w.Node(id).Strand()
				w.Node(id).Thaw()
				for _, key := range counters() {
					if value, err := sleeper.Get(w.within(200*time.Millisecond), key); err == nil {
						w.Errorf("it served %s = %s", key, value)
					}
				}
				_ = sleeper.View(w.within(200*time.Millisecond), func(s *kv.Snapshot) error {
					w.Errorf("it issued timestamp %d, after a commit at %d", s.Timestamp(), latest)
					return nil
				})
				w.Heal()
				w.must(w.read(sleeper))
				if at := w.increment(sleeper); at <= latest {
					w.Errorf("timestamp %d follows %d", at, latest)
				}
				w.verify()
			})
		})
	}
}

func TestCommitsGoOnAcrossALinkThatStaysCut(t *testing.T) {
	for a := txn.NodeID(1); a <= 3; a++ {
		b := a%3 + 1
		for _, links := range [][][2]txn.NodeID{{{a, b}}, {{b, a}}, {{a, b}, {b, a}}} {
			sample(t, fmt.Sprint(links), func(t *testing.T) {
				virtual(t, twoShards(), func(w *world) {
					for _, l := range links {
						w.Cut(l[0], l[1])
					}
					for _, n := range w.Nodes() {
						db := simtest.Open(w.T, w.Cluster, n.ID())
						for range 5 {
							w.must(errOf(w.tryIncrement(w.within(10*time.Second), db)))
							time.Sleep(500 * time.Millisecond)
						}
					}
					w.verify()
				})
			})
		}
	}
}
