package locks

import (
	"slices"

	"github.com/kvd-db/kvd/txn"
)

// Sample counts the holder's locks, and returns the first few.
func (h *Holder) Sample(few int) (count int, first []txn.Lock) {
	for _, c := range h.claims[:min(len(h.claims), few)] {
		first = append(first, c.Lock)
	}
	return len(h.claims), first
}

// Blockers returns the lock that a waiting holder is queued for, and a few of
// those in its way. Whoever has a conflicting lock comes before those who are
// only ahead in the queue.
func (t *Table) Blockers(h *Holder, few int) (txn.Lock, []txn.ID) {
	want := h.waiting.Lock
	var blockers []txn.ID
	for _, queued := range []bool{false, true} {
		t.rivals(h.waiting, func(c *claim) {
			other := c.holder
			if len(blockers) < few && queued == (c == other.waiting) && other.outranks(h) && !slices.Contains(blockers, other.Age.ID) {
				blockers = append(blockers, other.Age.ID)
			}
		})
	}
	return want, blockers
}

// outranks reports whether o must wait for h, and cannot wound it.
func (h *Holder) outranks(o *Holder) bool { return h.Phase == Pinned || h.Age.Compare(o.Age) < 0 }
