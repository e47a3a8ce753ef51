package txn

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/google/btree"
)

//msgp:ignore Mode Phase Lock Holder Locks

// Mode is the strength of a lock.
type Mode uint8

// Shared locks admit each other. An exclusive lock admits no other.
const (
	Shared Mode = iota
	Exclusive
)

// Lock is a request for one key or, if Key is nil, for a range, gaps included.
type Lock struct {
	Mode  Mode
	Key   []byte
	Range Range
}

func (l Lock) String() string {
	if l.Key != nil {
		return "key " + Quote(l.Key)
	}
	return fmt.Sprintf("keys %s to %s", Quote(l.Range.Start), Quote(l.Range.End))
}

// Lock returns the lock that the write needs.
func (w Write) Lock() Lock {
	mode := Shared
	if w.Op.Changes() {
		mode = Exclusive
	}
	if w.Op.Ranged() {
		return Lock{Mode: mode, Range: w.Range()}
	}
	return Lock{Mode: mode, Key: w.Key}
}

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
	Age   Age
	Phase Phase
	// Timestamp is the commit timestamp, once the shard knows it.
	Timestamp Timestamp
	// Loss says why the locks were taken away, or is nil.
	Loss *Error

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
func (h *Holder) Wounded() bool { return h.Loss != nil && h.Loss.Cause == CauseWounded }

// Waiting reports whether the holder is queued for a lock.
func (h *Holder) Waiting() bool { return h.waiting != nil }

// Ranges counts the separate ranges that the holder has locked.
func (h *Holder) Ranges() int { return h.ranges }

// Contended reports whether somebody waits for this holder.
func (h *Holder) Contended() bool { return len(h.parked) > 0 || h.changed != nil && h.Phase == Sealed }

// Hides reports whether a lock-free read at the given time, or of the latest
// value if that is zero, must wait for h before it reads a key that h writes.
func (h *Holder) Hides(at Timestamp) bool {
	return (h.Phase == Sealed || h.Phase == Pinned) && (at == 0 || h.Timestamp <= at)
}

// claim is a lock that is held or, if it is its holder's waiting one, wanted.
type claim struct {
	Lock
	holder *Holder
	slot   *slot // nil for a range
	bytes  int64 // what it was charged
}

type slot struct {
	key    []byte
	claims []*claim
}

// Locks is a lock table with wound-wait. It never blocks, and its user
// provides the mutex.
//
// A request wounds every younger holder in its way that is not pinned. It then
// waits for older holders, older waiters and pinned holders. Every wait thus
// points at an older transaction or at one that waits for no lock, so there is
// no cycle; and nobody overtakes an older waiter, so there is no starvation.
type Locks struct {
	slots     map[string]*slot
	ordered   *btree.BTreeG[*slot] // nil until a range needs the slots in order
	ranges    []*claim
	woken     []*Holder
	onRelease func(*Holder)
	budget    *LockBudget
	used      lockUsage
}

// NewLocks returns an empty table, which calls onRelease for each holder that
// loses its locks, whatever the cause.
func NewLocks(onRelease func(*Holder)) *Locks {
	return &Locks{
		slots:     make(map[string]*slot),
		onRelease: onRelease,
	}
}

// Acquire reports whether h now holds l. If not, h is queued until it is no
// longer Waiting, which means granted or released, or until Cancel.
// h must be neither waiting nor released.
func (t *Locks) Acquire(h *Holder, l Lock) bool {
	if t.holds(h, l) {
		return true
	}
	c := &claim{Lock: l, holder: h, bytes: l.size()}
	t.link(c)
	h.waiting = c
	t.attempt(h)
	t.drain()
	return h.waiting == nil
}

// Cancel withdraws the request that h is waiting with, if any.
func (t *Locks) Cancel(h *Holder) {
	t.withdraw(h)
	t.drain()
}

// Release frees all of h's locks and hands them on, oldest waiter first.
func (t *Locks) Release(h *Holder, why *Error) {
	t.release(h, why)
	t.drain()
}

// Hiding returns the holders that a lock-free read of l must wait for.
func (t *Locks) Hiding(l Lock, at Timestamp, found []*Holder) []*Holder {
	t.overlapping(l, func(c *claim) {
		h := c.holder
		if c.Mode == Exclusive && h.Hides(at) && !slices.Contains(found, h) {
			found = append(found, h)
		}
	})
	return found
}

// Len is the number of locked keys and ranges.
func (t *Locks) Len() int { return len(t.slots) + len(t.ranges) }

func (t *Locks) holds(h *Holder, l Lock) bool {
	mine := func(c *claim) bool { return c.holder == h && c.Mode >= l.Mode }
	if l.Key == nil {
		// An empty range is never stored: extend would take its bounds for real ones.
		return l.Range.Empty() || slices.ContainsFunc(t.ranges, func(c *claim) bool { return mine(c) && c.Range.Covers(l.Range) })
	}
	if s := t.slots[string(l.Key)]; s != nil && slices.ContainsFunc(s.claims, mine) {
		return true
	}
	return slices.ContainsFunc(t.ranges, func(c *claim) bool { return mine(c) && c.Range.Contains(l.Key) })
}

// attempt grants h's waiting claim, or parks h behind one holder in its way.
func (t *Locks) attempt(h *Holder) {
	want := h.waiting
	var blocker *Holder
	var victims []*Holder
	t.overlapping(want.Lock, func(c *claim) {
		other := c.holder
		if !c.conflicts(want) {
			return
		}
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
		t.release(victim, Aborted.Errorf("an older transaction needed its lock on %s", want.Lock).Because(CauseWounded, key))
	}
	if blocker != nil {
		blocker.parked = append(blocker.parked, h)
		return
	}
	h.waiting = nil
	if !t.extend(want) {
		if h.claims = append(h.claims, want); want.slot == nil {
			h.ranges++
		}
	}
	h.Notify()
}

// extend joins a granted range to an adjacent one of the same holder, so that
// a long scan costs one lock and not one per page.
func (t *Locks) extend(c *claim) bool {
	if c.slot != nil {
		return false
	}
	for _, o := range t.ranges {
		switch {
		case o == c || o.holder != c.holder || o.Mode != c.Mode:
			continue
		case len(o.Range.End) > 0 && bytes.Equal(o.Range.End, c.Range.Start):
			o.Range.End = c.Range.End
		case len(c.Range.End) > 0 && bytes.Equal(c.Range.End, o.Range.Start):
			o.Range.Start = c.Range.Start
		default:
			continue
		}
		t.unlink(c)
		return true
	}
	return false
}

func (t *Locks) release(h *Holder, why *Error) {
	if h.Phase == Released {
		return
	}
	h.Phase, h.Loss = Released, why
	for _, c := range h.claims {
		if c.slot != nil {
			t.unlink(c)
		} else {
			t.account(c, -1)
		}
	}
	if h.ranges > 0 {
		t.ranges = slices.DeleteFunc(t.ranges, func(c *claim) bool { return c.holder == h })
	}
	h.claims, h.ranges = nil, 0
	t.withdraw(h)
	t.onRelease(h)
}

func (t *Locks) withdraw(h *Holder) {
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
func (t *Locks) drain() {
	for len(t.woken) > 0 {
		last := len(t.woken) - 1
		h := t.woken[last]
		t.woken[last], t.woken = nil, t.woken[:last]
		if h.waiting != nil {
			t.attempt(h)
		}
	}
}

func (t *Locks) overlapping(l Lock, visit func(*claim)) {
	for _, c := range t.ranges {
		if l.Key != nil && c.Range.Contains(l.Key) || l.Key == nil && c.Range.Overlaps(l.Range) {
			visit(c)
		}
	}
	visitSlot := func(s *slot) {
		for _, c := range s.claims {
			visit(c)
		}
	}
	if l.Key != nil {
		if s := t.slots[string(l.Key)]; s != nil {
			visitSlot(s)
		}
		return
	}
	if t.ordered == nil {
		t.ordered = btree.NewG(16, func(a, b *slot) bool { return bytes.Compare(a.key, b.key) < 0 })
		for _, s := range t.slots {
			t.ordered.ReplaceOrInsert(s)
		}
	}
	t.ordered.AscendGreaterOrEqual(&slot{key: l.Range.Start}, func(s *slot) bool {
		inside := below(s.key, l.Range.End)
		if inside {
			visitSlot(s)
		}
		return inside
	})
}

func (t *Locks) link(c *claim) {
	t.account(c, 1)
	if c.Key == nil {
		t.ranges = append(t.ranges, c)
		return
	}
	if c.slot = t.slots[string(c.Key)]; c.slot == nil {
		c.slot = &slot{key: c.Key}
		t.slots[string(c.Key)] = c.slot
		if t.ordered != nil {
			t.ordered.ReplaceOrInsert(c.slot)
		}
	}
	c.slot.claims = append(c.slot.claims, c)
}

func (t *Locks) unlink(c *claim) {
	t.account(c, -1)
	isClaim := func(o *claim) bool { return o == c }
	if c.slot == nil {
		t.ranges = slices.DeleteFunc(t.ranges, isClaim)
	} else if c.slot.claims = slices.DeleteFunc(c.slot.claims, isClaim); len(c.slot.claims) == 0 {
		delete(t.slots, string(c.Key))
		if len(t.slots) == 0 {
			t.ordered = nil
		} else if t.ordered != nil {
			t.ordered.Delete(c.slot)
		}
	}
}
