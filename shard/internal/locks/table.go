package locks

import (
	"slices"

	"github.com/RaduBerinde/btreemap"

	"github.com/kvd-db/kvd/txn"
)

// Table is a lock table with wound-wait.
//
// A request wounds every younger holder in its way that is not pinned. It then
// waits for older holders, older waiters and pinned holders. Every wait thus
// points at an older transaction or at one that waits for no lock, so there is
// no cycle; and nobody overtakes an older waiter, so there is no starvation.
//
// A holder's ranges of one mode are joined wherever they overlap or touch, and a
// request is checked only where its holder has none yet. So the cost of a request
// does not grow with the number of locks that its holder already has.
type Table struct {
	slots     map[string]*slot
	ordered   *btreemap.BTreeMap[[]byte, *slot] // nil until a range needs the slots in order
	ranges    [txn.Exclusive + 1]*interval      // by mode
	numRanges int
	serial    uint64       // of the latest range
	stale     [][]*request // released, and left for Prune
	woken     []*Holder    // waiters for drain to reconsider
	onRelease func(*Holder)
	budget    *Budget
	used      usage
}

// NewTable returns an empty table, which calls onRelease for each holder that
// loses its locks, whatever the cause.
func NewTable(onRelease func(*Holder)) *Table {
	return &Table{
		slots:     make(map[string]*slot),
		onRelease: onRelease,
	}
}

// Acquire reports whether h now holds l. If not, h is Waiting until the lock is
// granted, h is released, or Cancel is called. The holder must be neither waiting
// nor released already.
func (t *Table) Acquire(h *Holder, l txn.Lock) bool {
	if t.holds(h, l) {
		return true
	}
	req := &request{Lock: l, holder: h}
	t.link(req)
	h.waiting = req
	t.attempt(h)
	t.drain()
	return h.waiting == nil
}

// Cancel withdraws the request that h is waiting with, if any.
func (t *Table) Cancel(h *Holder) {
	t.withdraw(h)
	t.drain()
}

// Release frees all of h's locks and hands them on, oldest waiter first.
func (t *Table) Release(h *Holder, why *txn.Error) {
	t.release(h, why)
	t.drain()
}

// ReadBlockers returns the holders that a lock-free read of l must wait for.
func (t *Table) ReadBlockers(l txn.Lock, at txn.Timestamp, found []*Holder) []*Holder {
	l.Mode = txn.Shared
	t.conflicting(l, func(req *request) {
		h := req.holder
		if h.BlocksRead(at) && !slices.Contains(found, h) {
			found = append(found, h)
		}
	})
	return found
}

// crowdedKeys is as many locked keys as a request should have to look through.
const crowdedKeys = 4096

// Crowded reports whether a lock-free read should ask about no more keys than it
// needs. ReadBlockers could then have many keys to search, or find a slow range deletion.
func (t *Table) Crowded() bool { return len(t.slots) > crowdedKeys || t.ranges[txn.Exclusive] != nil }

// Len is the number of locked keys and ranges.
func (t *Table) Len() int { return len(t.slots) + t.numRanges }

// attempt grants h's waiting request, or parks h behind one holder in its way.
func (t *Table) attempt(h *Holder) {
	want := h.waiting
	var blocker *Holder
	var victims []*Holder
	t.obstacles(want, func(req *request) {
		other := req.holder
		switch {
		case other.outranks(h):
			// Parking behind the youngest makes a queue, in which a release
			// wakes one waiter and not all of them.
			if blocker == nil || blocker.Age.Compare(other.Age) < 0 {
				blocker = other
			}
		case req != other.waiting:
			victims = append(victims, other)
		}
	})
	for _, victim := range victims {
		key := want.Key
		if key == nil {
			key = want.Range.Start
		}
		t.release(victim, txn.Aborted.Errorf("an older transaction needed its lock on %s", want.Lock).Because(txn.CauseWounded, key))
	}
	if blocker != nil {
		assertWait(h, blocker)
		blocker.parked = append(blocker.parked, h)
		return
	}
	h.waiting = nil
	if want.Key == nil {
		t.coalesce(want)
	}
	h.keep(want)
	h.Notify()
}

func (t *Table) release(h *Holder, why *txn.Error) {
	if h.Phase == Released {
		return
	}
	h.Phase = Released
	h.Loss = why
	t.withdraw(h)
	t.account(h, -int64(len(h.granted)), -h.bytes)
	if len(h.granted) > manyRequests {
		t.stale = append(t.stale, h.granted)
	} else {
		for _, req := range h.granted {
			t.unindex(req)
		}
	}
	h.granted = nil
	h.ranges = 0
	t.onRelease(h)
}

func (t *Table) withdraw(h *Holder) {
	if h.waiting != nil {
		t.unlink(h.waiting)
		h.waiting = nil
	}
	t.woken = append(t.woken, h.parked...)
	h.parked = nil
	h.Notify()
}

// drain reconsiders the woken waiters. Their order does not matter, because a
// waiting request already keeps younger requests out.
func (t *Table) drain() {
	for len(t.woken) > 0 {
		last := len(t.woken) - 1
		h := t.woken[last]
		t.woken[last] = nil
		t.woken = t.woken[:last]
		if h.waiting != nil {
			t.attempt(h)
		}
	}
}
