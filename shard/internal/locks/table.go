// Package locks is the lock table of a shard's leader. It prevents deadlock by
// wound-wait, and does no I/O.
package locks

import (
	"slices"

	"github.com/RaduBerinde/btreemap"

	"github.com/kvd-db/kvd/txn"
)

// Phase is how far a holder has come towards its commit.
type Phase uint8

// The phases, in the order that a commit passes through them.
const (
	// Open holders are invisible to lock-free reads.
	Open Phase = iota
	// Sealed holders may have a commit timestamp by now, so lock-free reads
	// of their keys wait. They can still be wounded.
	Sealed
	// Pinned holders have, or are about to have, an entry in the log. They
	// never wait for a lock and cannot be wounded.
	Pinned
	// Released holders have lost every lock for good.
	Released
)

// Holder is one transaction's presence in a lock table.
type Holder struct {
	Age   txn.Age
	Phase Phase
	// Timestamp is the commit timestamp, once the shard knows it.
	Timestamp txn.Timestamp
	// Loss says why the locks were taken away, or is nil.
	Loss *txn.Error

	claims  []*claim
	ranges  int       // among claims
	bytes   int64     // of their keys
	waiting *claim    // at most one request waits
	parked  []*Holder // holders to reconsider when this one gives way
	changed chan struct{}
}

// Changed returns a channel that is closed at the holder's next grant, change
// of phase or release.
func (h *Holder) Changed() <-chan struct{} {
	if h.changed == nil {
		h.changed = make(chan struct{})
	}
	return h.changed
}

// Notify wakes whoever watches Changed.
func (h *Holder) Notify() {
	if h.changed != nil {
		close(h.changed)
		h.changed = nil
	}
}

// Wounded reports whether an older transaction took the holder's locks.
func (h *Holder) Wounded() bool { return h.Loss != nil && h.Loss.Cause == txn.CauseWounded }

// Waiting reports whether the holder is queued for a lock.
func (h *Holder) Waiting() bool { return h.waiting != nil }

// Ranges counts the separate ranges that the holder has locked.
func (h *Holder) Ranges() int { return h.ranges }

// Contended reports whether somebody waits for this holder.
func (h *Holder) Contended() bool { return len(h.parked) > 0 || h.changed != nil && h.Phase == Sealed }

// Hides reports whether a lock-free read at the given time, or of the latest
// value if that is zero, must wait for h before it reads a key that h writes.
func (h *Holder) Hides(at txn.Timestamp) bool {
	return (h.Phase == Sealed || h.Phase == Pinned) && (at == 0 || h.Timestamp <= at)
}

// Table is a lock table with wound-wait. It never blocks, and its user
// provides the mutex.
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
	serial    uint64     // of the latest range
	stale     [][]*claim // released, and left for Prune
	woken     []*Holder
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

// Acquire reports whether h now holds l. If not, h is queued until it is no
// longer Waiting, which means granted or released, or until Cancel.
// h must be neither waiting nor released.
func (t *Table) Acquire(h *Holder, l txn.Lock) bool {
	if t.holds(h, l) {
		return true
	}
	c := &claim{Lock: l, holder: h}
	t.link(c)
	h.waiting = c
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

// Hiding returns the holders that a lock-free read of l must wait for.
func (t *Table) Hiding(l txn.Lock, at txn.Timestamp, found []*Holder) []*Holder {
	l.Mode = txn.Shared
	t.conflicting(l, func(c *claim) {
		h := c.holder
		if h.Hides(at) && !slices.Contains(found, h) {
			found = append(found, h)
		}
	})
	return found
}

// crowdedKeys is as many locked keys as a request should have to look through.
const crowdedKeys = 4096

// Crowded reports whether a lock-free read should ask about no more keys than it
// needs. Hiding could then have many keys to search, or find a slow range deletion.
func (t *Table) Crowded() bool { return len(t.slots) > crowdedKeys || t.ranges[txn.Exclusive] != nil }

// Len is the number of locked keys and ranges.
func (t *Table) Len() int { return len(t.slots) + t.numRanges }

// attempt grants h's waiting claim, or parks h behind one holder in its way.
func (t *Table) attempt(h *Holder) {
	want := h.waiting
	var blocker *Holder
	var victims []*Holder
	t.rivals(want, func(c *claim) {
		other := c.holder
		switch {
		case other.outranks(h):
			// Parking behind the youngest makes a queue, in which a release
			// wakes one waiter and not all of them.
			if blocker == nil || blocker.Age.Compare(other.Age) < 0 {
				blocker = other
			}
		case c != other.waiting:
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
	h.Phase, h.Loss = Released, why
	t.withdraw(h)
	t.account(h, -int64(len(h.claims)), -h.bytes)
	if len(h.claims) > manyClaims {
		t.stale = append(t.stale, h.claims)
	} else {
		for _, c := range h.claims {
			t.unindex(c)
		}
	}
	h.claims, h.ranges = nil, 0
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
// waiting claim already keeps younger requests out.
func (t *Table) drain() {
	for len(t.woken) > 0 {
		last := len(t.woken) - 1
		h := t.woken[last]
		t.woken[last], t.woken = nil, t.woken[:last]
		if h.waiting != nil {
			t.attempt(h)
		}
	}
}
