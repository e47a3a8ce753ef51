package workload

import (
	"context"
	"math/rand/v2"
	"sync/atomic"

	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/history"
)

// coldRows is how many rows exist before the first fault.
const coldRows = 32

// cold writes each row once, and keeps reading the old ones. A replica that has
// lost a row never gets it back from a later write, as it would a busy key.
type cold struct {
	added atomic.Int64
}

func (*cold) initial() []kv.Pair {
	pairs := make([]kv.Pair, coldRows)
	for r := range pairs {
		pairs[r] = kv.Pair{Key: spread("cold", r), Value: encode(r)}
	}
	return pairs
}

func (s *cold) step(ctx context.Context, c client, rng *rand.Rand) {
	if rng.IntN(3) == 0 {
		start := rng.IntN(coldRows + int(s.added.Load()))
		w := window{start: start, end: start + scanWidth}
		c.view(ctx, "scan", w, w.scan(ctx, "cold"))
		return
	}
	r := row(coldRows + s.added.Add(1) - 1)
	c.call("insert", r, func() (value, error) {
		_, err := c.db.Put(ctx, spread("cold", int(r)), encode(int(r)))
		return r, err
	})
}

// scanAll records one scan of every row, and reports whether it succeeded.
func (s *cold) scanAll(ctx context.Context, c client, f string) bool {
	w := window{end: coldRows + int(s.added.Load())}
	return c.view(ctx, f, w, w.scan(ctx, "cold"))
}

func (s *cold) readAll(ctx context.Context, c client) bool {
	return persist(ctx, func() bool { return s.scanAll(ctx, c, finalRead) })
}

func (*cold) check(ops []history.Op) history.Anomalies {
	writers, scans := insertsAndScans(ops)
	for r := range coldRows {
		writers[r] = &history.Op{Outcome: history.OK, F: "setup", Invoked: -1, Completed: -1, Input: row(r), Output: row(r)}
	}
	return checkRows(ops, writers, scans)
}

// Audit records a scan of all the cold rows, and does nothing in other workloads.
// The scan reads only the leaders. If the replicas hash alike at about the same
// time, it speaks for every one of them.
func (w *Workload) Audit(ctx context.Context, db *kv.DB) {
	if s, ok := w.model.(*cold); ok {
		s.scanAll(ctx, client{db, w.outcomes}, "audit")
	}
}
