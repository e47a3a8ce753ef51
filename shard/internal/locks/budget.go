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
// is too large. Running it again would only fill the budget again. A smaller
// transaction is not to blame for the shortage, and is told to retry.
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

// account adds locks of h to the usage, or takes them off if the numbers are negative.
func (t *Table) account(h *Holder, locks, bytes int64) {
	t.used.locks += locks
	t.used.bytes += bytes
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
	var limit, own int64
	var unit string
	switch {
	case b.locks.Load() >= b.MaxLocks:
		limit, unit = b.MaxLocks, "locks"
		own = int64(len(h.granted)) + 1
	case b.bytes.Load()+sizeOf(l) > b.MaxBytes:
		limit, unit = b.MaxBytes, "bytes of locked keys"
		own = h.bytes + sizeOf(l)
	default:
		return nil
	}
	if t.holds(h, l) {
		return nil
	}
	if own > limit/largeShare {
		return txn.TooLarge.Errorf("a node is at its limit of %d %s, of which this transaction needs %d or more; make it smaller", limit, unit, own).Because(txn.CauseLimit, nil)
	}
	return txn.Aborted.Errorf("a node is at its limit of %d %s, which other transactions hold", limit, unit)
}
