package layout

import (
	"context"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/txn"
)

func TestAScanGoesOnAcrossChanges(t *testing.T) {
	for name, options := range map[string][]kv.ReadOption{"forward": nil, "reverse": {kv.Reverse()}} {
		t.Run(name, func(t *testing.T) {
			runLong(t, cluster(3, "c", "k", "s", "w"), func(r *rig) {
				r.load()
				r.put("more", "d", "u", "x")
				want := slices.Sorted(maps.Keys(r.want))
				if options != nil {
					slices.Reverse(want)
				}
				var got []string
				r.must(r.db.View(r.ctx, func(s *kv.Snapshot) error {
					for pair, err := range s.Scan(r.ctx, kv.Range{}, options...) {
						r.must(err)
						got = append(got, string(pair.Key))
						if len(got) == 1 {
							r.put("unseen", "e", "t")
							r.merge("c")
							r.merge("w")
							r.split(boundary)
						} else if len(got) == len(want)/2 {
							r.merge("k")
							r.merge("s")
							r.merge(boundary)
						}
					}
					return nil
				}))
				if !slices.Equal(got, want) {
					r.Errorf("scanned %q, want %q", got, want)
				}
			})
		})
	}
}

func TestAnOptimisticReadIsCheckedWhereItsKeyHasGone(t *testing.T) {
	for _, change := range changes() {
		t.Run(change.name, func(t *testing.T) {
			runLong(t, change.config, func(r *rig) {
				r.load()
				open := func(prefix, written string) *kv.Tx {
					tx, err := r.db.Begin(r.ctx, kv.Optimistic())
					r.must(err)
					for _, err := range tx.Scan(r.ctx, kv.Range{Start: []byte("l"), End: []byte(prefix)}) {
						r.must(err)
					}
					r.must(tx.Put([]byte(written), []byte("optimistic")))
					return tx
				}
				stale, fresh := open("p", "b"), open("o", "c")
				r.put("phantom", "oo")
				change.make(r)
				r.fails(r.commitLater(stale)(), kv.ErrAborted)
				r.must(r.commitLater(fresh)())
				r.want["c"] = "optimistic"
				r.audit()
			})
		})
	}
}

func TestALeaderThatMissedASplitServesNothingStale(t *testing.T) {
	run(t, cluster(3), func(r *rig) {
		r.load()
		stale, others := simtest.Open(r.T, r.c, 1), r.db
		time.Sleep(time.Second)
		r.c.Node(1).Strand()
		r.await("another leader", func(s *wire.StatusReply) bool { return s.Shards[0].Leader > 1 })
		admin, err := r.c.Client(r.ctx, 2)
		r.must(err)
		defer func() { _ = admin.Close() }()
		r.must(admin.Split(r.ctx, []byte(boundary)))
		r.db = simtest.Open(r.T, r.c, 2)
		r.put("new", "n")
		limited, cancel := context.WithTimeout(r.ctx, faultTime)
		defer cancel()
		if value, err := stale.Get(limited, []byte("n")); err == nil && string(value) != "new" {
			r.Errorf("read %q", value)
		}
		r.c.Heal()
		r.db = others
		r.await("rest", shards(2))
		r.audit()
	})
}

func TestShardsOfOneReplicaSplitMoveAndMerge(t *testing.T) {
	config := cluster(3, "t")
	config.Init.Replicas = 1
	runLong(t, config, func(r *rig) {
		p := r.makePast()
		r.split(boundary)
		r.move(r.shardOf("n").ID, 1, 3)
		r.merge("t")
		r.restartAll()
		r.merge(boundary)
		r.must(r.admin.Drain(r.ctx, wire.DrainRequest{Node: 1}))
		r.checkPast(p)
	})
}

func TestASlowMoveShowsProgressAndServesMeanwhile(t *testing.T) {
	config := shortLogs(cluster(4))
	config.CopyRate = txn.ChunkBytes / 4
	runLong(t, config, func(r *rig) {
		r.fill("k", 12, txn.ChunkBytes/4)
		start := time.Now()
		moved, _ := r.background(func(ctx context.Context) error { return r.admin.Move(ctx, wire.MoveRequest{Group: 1, From: 3, To: 4}) })
		var copied int64
		r.await("the move", func(s *wire.StatusReply) bool {
			r.put(noise(2<<10), "hot")
			time.Sleep(200 * time.Millisecond)
			copied = max(copied, s.Shards[0].Copied)
			return placed(1, 1, 2, 4)(s)
		})
		r.must(moved())
		if took := time.Since(start); copied < txn.ChunkBytes || took < 10*time.Second {
			r.Errorf("a copy that the rate holds to 12s took %v, and showed %d bytes", took, copied)
		}
		r.audit()
	})
}
