package locks

import (
	"github.com/kvd-db/kvd/internal/invariant"
	"github.com/kvd-db/kvd/txn"
)

// AssertExclusive checks that h, and nobody else, has the locks of its writes.
func (t *Table) AssertExclusive(h *Holder, writes []txn.Write) {
	if !invariant.Enabled {
		return
	}
	for _, w := range writes {
		invariant.Check(t.holds(h, w.Lock()), "transaction %s commits a write that it has not locked", h.Age.ID)
		t.conflicting(w.Lock(), func(req *request) {
			if req.holder != h && req != req.holder.waiting {
				invariant.Check(false, "transaction %s commits a write on which %s has a lock", h.Age.ID, req.holder.Age.ID)
			}
		})
	}
}

// assertWait checks the rule that prevents deadlock.
func assertWait(waiter, blocker *Holder) {
	if invariant.Enabled {
		invariant.Check(blocker.Phase == Pinned || blocker.Age.Compare(waiter.Age) < 0, "transaction %s waits for a younger one that is not pinned", waiter.Age.ID)
		invariant.Check(waiter.Phase != Pinned, "transaction %s is pinned, and waits for a lock", waiter.Age.ID)
	}
}
