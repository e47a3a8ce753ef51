package locks

import (
	"sync/atomic"

	"github.com/kvd-db/kvd/txn"
)

// Budget bounds the locks in all the tables of a node.
type Budget struct {
	MaxLocks, MaxBytes int64

	locks, bytes atomic.Int64
}

type usage struct{ locks, bytes int64 }

// largeShare is the part of a budget from which a transaction is told that it
// is too large. Running it again would only fill the budget again, whereas a
// smaller one is a bystander.
const largeShare = 256

func sizeOf(l txn.Lock) int64 { return int64(len(l.Key) + len(l.Range.Start) + len(l.Range.End)) }

// Charge makes an empty table count its locks against b.
func (t *Table) Charge(b *Budget) { t.budget = b }

// Refund takes the locks of a table that is being dropped off its budget.
func (t *Table) Refund() {
	if t.budget != nil {
		t.budget.locks.Add(-t.used.locks)
		t.budget.bytes.Add(-t.used.bytes)
		t.budget = nil
	}
}

// account counts some locks of h in or, if the numbers are negative, out.
func (t *Table) account(h *Holder, locks, bytes int64) {
	t.used.locks, t.used.bytes = t.used.locks+locks, t.used.bytes+bytes
	h.bytes += bytes
	if t.budget != nil {
		t.budget.locks.Add(locks)
		t.budget.bytes.Add(bytes)
	}
}

// Afford refuses a new lock that would pass the budget. Acquire does not ask,
// since the locks of a prepared transaction must be rebuilt whatever they cost.
func (t *Table) Afford(h *Holder, l txn.Lock) error {
	b := t.budget
	if b == nil {
		return nil
	}
	limit, own, unit := b.MaxLocks, int64(len(h.claims))+1, "locks"
	if b.locks.Load() < b.MaxLocks {
		if b.bytes.Load()+sizeOf(l) <= b.MaxBytes {
			return nil
		}
		limit, own, unit = b.MaxBytes, h.bytes+sizeOf(l), "bytes of locked keys"
	}
	switch {
	case t.holds(h, l):
		return nil
	case own > limit/largeShare:
		return txn.TooLarge.Errorf("a node is at its limit of %d %s, of which this transaction needs %d or more; make it smaller", limit, unit, own).Because(txn.CauseLimit, nil)
	}
	return txn.Aborted.Errorf("a node is at its limit of %d %s, which other transactions hold", limit, unit)
}
