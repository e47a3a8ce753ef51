package faults

import (
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/txn"
)

func TestAnIdleClientOutlivesEveryNodeThatThereWas(t *testing.T) {
	config := twoShards()
	config.Spares = 3
	virtual(t, config, func(w *world) {
		open := func(options ...kv.Option) *kv.DB {
			learn := client.With(func(s *client.Settings) { s.Dial, s.Reach = w.Dial, client.AnyNode })
			db, err := kv.Open(w.ctx, w.Addresses(1), append([]kv.Option{learn}, options...)...)
			w.must(err)
			w.Cleanup(func() { _ = db.Close() })
			return db
		}
		learner, kept, pinned := open(), open(kv.OnlyEndpoints()), simtest.Open(w.T, w.Cluster, 1)
		w.increment(learner)
		w.startAll()
		w.must(w.Await(w.ctx, func(s *wire.StatusReply) error {
			if len(s.Nodes) < 6 {
				return txn.Unavailable.Errorf("%d nodes have joined", len(s.Nodes))
			}
			return nil
		}))
		time.Sleep(2 * wire.KeepAlivePeriod)
		admin, err := w.Client(w.ctx, 4)
		w.must(err)
		defer admin.Close()
		for id := txn.NodeID(1); id <= 3; id++ {
			w.must(admin.Drain(w.ctx, wire.DrainRequest{Node: id, Remove: true}))
			w.Node(id).Crash()
		}
		w.increment(learner)
		for _, db := range []*kv.DB{kept, pinned} {
			if _, err := db.Get(w.within(time.Second), counters()[0]); txn.CodeOf(err) != txn.Unavailable {
				w.Errorf("a client that keeps to node 1 got %v", err)
			}
		}
	})
}
