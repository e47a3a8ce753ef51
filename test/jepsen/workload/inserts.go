package workload

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync/atomic"

	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/history"
)

// scanWidth bounds the rows of a scan, however long the run.
const scanWidth = 64

// inserts adds numbered rows, each once, and scans windows of them.
type inserts struct {
	planned atomic.Int64
	taken   atomic.Pointer[row] // a row whose insert was acknowledged
}

type row int

func (row) Wrote() bool { return true }

func (r row) AppendEDN(b []byte) []byte { return fmt.Appendf(b, "%d", int(r)) }

// window is a scan for the rows from start up to end.
type window struct {
	start, end int
	rows       []int
}

func (window) Wrote() bool { return false }

func (w window) AppendEDN(b []byte) []byte {
	return append(history.AppendInts(fmt.Appendf(b, "{:start %d :end %d :rows ", w.start, w.end), w.rows), '}')
}

func (w window) scan(ctx context.Context, space string, options ...kv.ReadOption) func(reader) (value, error) {
	return func(r reader) (value, error) {
		rows, err := scanNumbers(ctx, r, span(space, w.start, w.end), options...)
		return window{w.start, w.end, rows}, err
	}
}

func (*inserts) initial() []kv.Pair { return nil }

func (s *inserts) step(ctx context.Context, c client, rng *rand.Rand) {
	plan := func() row { return row(s.planned.Add(1) - 1) }
	// A row is new, so its condition fails only if it is evaluated after its own write.
	conditions := []kv.WriteOption{kv.IfAbsent()}[:rng.IntN(2)]
	switch n, taken := rng.IntN(10), s.taken.Load(); {
	case n == 0 && taken != nil:
		reinsert(ctx, c, int(*taken))
	case n < 4:
		r := plan()
		inserted := c.call("insert", r, func() (value, error) {
			_, err := c.db.Put(ctx, spread("inserts", int(r)), encode(int(r)), conditions...)
			return r, err
		})
		if inserted {
			s.taken.Store(&r)
		}
	case n < 7:
		transact(ctx, c, rng, "insert", plan, func(tx *kv.Tx, r row) (row, error) {
			return r, tx.Put(spread("inserts", int(r)), encode(int(r)), conditions...)
		})
	default:
		// Most scans cover the rows that are being inserted.
		start := max(0, int(s.planned.Load())-scanWidth*3/4)
		if rng.IntN(4) == 0 {
			start = rng.IntN(start + 1)
		}
		var options []kv.ReadOption
		if rng.IntN(4) == 0 {
			options = append(options, kv.Reverse())
		}
		w := window{start: start, end: start + scanWidth}
		c.observe(ctx, rng, "scan", w, w.scan(ctx, "inserts", options...))
	}
}

// reinsert records an insert of a row that exists as a scan for it: one that
// finds the row if it is refused, and misses it if it commits.
func reinsert(ctx context.Context, c client, r int) {
	missed := window{start: r, end: r + 1}
	c.call("reinsert", missed, func() (value, error) {
		_, err := c.db.Put(ctx, spread("inserts", r), encode(r), kv.IfAbsent())
		return conditional{missed, window{r, r + 1, []int{r}}}, err
	})
}

func (s *inserts) readAll(ctx context.Context, c client) bool {
	w := window{end: int(s.planned.Load()) + scanWidth}
	return persist(ctx, func() bool { return c.view(ctx, finalRead, w, w.scan(ctx, "inserts")) })
}

func (*inserts) check(ops []history.Op) history.Anomalies {
	writers, scans := insertsAndScans(ops)
	return checkRows(ops, writers, scans)
}

// insertsAndScans returns the operation that tried to insert each row, and what each scan saw.
func insertsAndScans(ops []history.Op) (map[int]*history.Op, map[*history.Op]window) {
	writers := map[int]*history.Op{}
	for op, r := range outputs[row](ops) {
		writers[int(r)] = op
	}
	scans := map[*history.Op]window{}
	for op, w := range committed[window](ops) {
		scans[op] = w
	}
	return writers, scans
}

// rowFacts is what the history says of one row.
type rowFacts struct {
	writer *history.Op
	proof  *history.Op // the first operation to end that shows the row exists
	seenBy *history.Op // the scan being checked, if it saw the row
}

func gatherRows(writers map[int]*history.Op, scans map[*history.Op]window) []rowFacts {
	size := 0
	for r := range writers {
		size = max(size, r+1)
	}
	facts := make([]rowFacts, size)
	for r, writer := range writers {
		facts[r].writer = writer
		if writer.Outcome == history.OK {
			facts[r].proof = writer
		}
	}
	for op, w := range scans {
		for _, r := range w.rows {
			if r < 0 || r >= size || facts[r].proof == nil {
				continue
			}
			if op.Completed < facts[r].proof.Completed {
				facts[r].proof = op
			}
		}
	}
	return facts
}

// checkRows holds scans against the operations that tried to insert each row.
// A row must be there once its insert, or a scan that saw it, has ended.
func checkRows(ops []history.Op, writers map[int]*history.Op, scans map[*history.Op]window) (found history.Anomalies) {
	facts := gatherRows(writers, scans)
	for i := range ops {
		op, w := &ops[i], scans[&ops[i]]
		end := min(w.end, len(facts))
		for _, r := range w.rows {
			switch {
			case r < w.start || r >= end || facts[r].writer == nil || facts[r].writer.Invoked > op.Completed:
				found.Addf("phantom-row", "%v saw row %d, which nobody had inserted there.", op, r)
			case facts[r].writer.Outcome == history.Fail:
				found.Addf("aborted-row", "%v saw row %d, which only the aborted %v inserted.", op, r, facts[r].writer)
			case facts[r].seenBy == op:
				found.Addf("doubled-row", "%v saw row %d twice.", op, r)
			default:
				facts[r].seenBy = op
			}
		}
		for r := w.start; r < end; r++ {
			if f := facts[r]; f.seenBy != op && f.proof != nil && f.proof.Completed < op.Invoked {
				found.Addf("missing-row", "Row %d existed by the end of %v. %v began afterwards and did not see it.", r, f.proof, op)
			}
		}
	}
	return found
}
