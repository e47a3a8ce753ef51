package locks

import (
	"slices"

	"github.com/kvd-db/kvd/txn"
)

// Sample counts the holder's locks, and returns the first few.
func (h *Holder) Sample(few int) (count int, first []txn.Lock) {
	for _, req := range h.granted[:min(len(h.granted), few)] {
		first = append(first, req.Lock)
	}
	return len(h.granted), first
}

// Blockers returns the lock that a waiting holder is queued for, and a few of
// those in its way. Whoever has a conflicting lock comes before those who are
// only ahead in the queue.
func (t *Table) Blockers(h *Holder, few int) (txn.Lock, []txn.ID) {
	want := h.waiting.Lock
	var blockers []txn.ID
	for _, queued := range []bool{false, true} {
		t.obstacles(h.waiting, func(req *request) {
			other := req.holder
			inThisRound := queued == (req == other.waiting)
			if !inThisRound || !other.outranks(h) {
				return
			}
			if len(blockers) < few && !slices.Contains(blockers, other.Age.ID) {
				blockers = append(blockers, other.Age.ID)
			}
		})
	}
	return want, blockers
}
