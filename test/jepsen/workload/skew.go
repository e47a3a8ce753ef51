package workload

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"

	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/history"
)

const (
	groupCapacity = 4
	groupWidth    = 32 // row numbers set aside for a group
)

// skew fills one group of rows after another. A transaction scans the group's
// range on every shard and, if there is room, inserts a row of its own. Rivals
// write different keys, so only the locks on the gaps keep two of them from
// taking the same place.
type skew struct {
	mu   sync.Mutex
	next int // row
}

// claim is a scan of the group of row, followed by its insert if there was room.
type claim struct {
	row int
	saw []int
}

func (c claim) Wrote() bool { return len(c.saw) < groupCapacity }

func (c claim) AppendEDN(b []byte) []byte {
	return append(history.AppendInts(fmt.Appendf(b, "{:row %d :saw ", c.row), c.saw), '}')
}

func (c claim) window() window {
	start := c.row - c.row%groupWidth
	return window{start, start + groupWidth, c.saw}
}

func (*skew) initial() []kv.Pair { return nil }

func (s *skew) plan() claim {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.next++
	return claim{row: s.next - 1}
}

func (s *skew) skipTo(row int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.next = max(s.next, row)
}

// optimistic makes all the rivals for every other group optimistic. One rival that
// takes locks would put the others in a queue, where no two commits can cross.
func (s *skew) optimistic(rng *rand.Rand) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.next/groupWidth%2 == 0 || rng.IntN(4) == 0
}

func (s *skew) step(ctx context.Context, c client, rng *rand.Rand) {
	transactAs(ctx, c, rng, s.optimistic(rng), "claim", s.plan, func(tx *kv.Tx, cl claim) (_ claim, err error) {
		w := cl.window()
		if cl.saw, err = scanNumbers(ctx, tx, span("skew", w.start, w.end)); err != nil {
			return cl, err
		}
		if !cl.Wrote() {
			s.skipTo(w.end)
			return cl, nil
		}
		return cl, tx.Put(spread("skew", cl.row), encode(cl.row))
	})
}

func (s *skew) readAll(ctx context.Context, c client) bool {
	w := window{end: s.next + groupWidth}
	return persist(ctx, func() bool { return c.view(ctx, finalRead, w, w.scan(ctx, "skew")) })
}

func (*skew) check(ops []history.Op) history.Anomalies {
	writers, scans := map[int]*history.Op{}, map[*history.Op]window{}
	for op, cl := range outputs[claim](ops) {
		if cl.Wrote() || op.Outcome == history.Fail {
			writers[cl.row] = op
		}
		if op.Outcome == history.OK {
			scans[op] = cl.window()
		}
	}
	for op, w := range committed[window](ops) {
		scans[op] = w
	}
	found := checkRows(ops, writers, scans)

	type place struct{ group, rank int }
	taken := map[place]*history.Op{}
	for op, cl := range committed[claim](ops) {
		p := place{cl.row / groupWidth, len(cl.saw)}
		if rival := taken[p]; rival != nil && cl.Wrote() {
			found.Addf("write-skew", "%v and %v each saw %d rows in the same ranges, inserted another and committed. Whichever came second should have seen one more.",
				rival, op, p.rank)
		}
		taken[p] = op
	}
	return found
}
