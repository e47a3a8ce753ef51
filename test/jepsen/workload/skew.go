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

// booking is a scan of the group of row, followed by its insert if there was room.
type booking struct {
	row int
	saw []int
}

func (b booking) Wrote() bool { return len(b.saw) < groupCapacity }

func (b booking) AppendEDN(text []byte) []byte {
	return append(history.AppendInts(fmt.Appendf(text, "{:row %d :saw ", b.row), b.saw), '}')
}

func (b booking) window() window {
	start := b.row - b.row%groupWidth
	return window{start, start + groupWidth, b.saw}
}

func (*skew) initial() []kv.Pair { return nil }

func (s *skew) plan() booking {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.next++
	return booking{row: s.next - 1}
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
	transactAs(ctx, c, rng, s.optimistic(rng), "claim", s.plan, func(tx *kv.Tx, b booking) (_ booking, err error) {
		w := b.window()
		if b.saw, err = scanNumbers(ctx, tx, span("skew", w.start, w.end)); err != nil {
			return b, err
		}
		if !b.Wrote() {
			s.skipTo(w.end)
			return b, nil
		}
		return b, tx.Put(spread("skew", b.row), encode(b.row))
	})
}

func (s *skew) readAll(ctx context.Context, c client) bool {
	w := window{end: s.next + groupWidth}
	return persist(ctx, func() bool { return c.view(ctx, finalRead, w, w.scan(ctx, "skew")) })
}

func (*skew) check(ops []history.Op) history.Anomalies {
	writers, scans := map[int]*history.Op{}, map[*history.Op]window{}
	for op, b := range outputs[booking](ops) {
		if b.Wrote() || op.Outcome == history.Fail {
			writers[b.row] = op
		}
		if op.Outcome == history.OK {
			scans[op] = b.window()
		}
	}
	for op, w := range committed[window](ops) {
		scans[op] = w
	}
	found := checkRows(ops, writers, scans)

	type place struct{ group, rank int }
	taken := map[place]*history.Op{}
	for op, b := range committed[booking](ops) {
		p := place{b.row / groupWidth, len(b.saw)}
		if rival := taken[p]; rival != nil && b.Wrote() {
			found.Addf("write-skew", "%v and %v each saw %d rows in the same ranges, inserted another and committed. Whichever came second should have seen one more.",
				rival, op, p.rank)
		}
		taken[p] = op
	}
	return found
}
