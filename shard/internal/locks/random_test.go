package locks

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/kvd-db/kvd/txn"
)

// actor is a transaction, with the locks that the table has told it it holds.
type actor struct {
	Holder
	held     []txn.Lock
	wanted   *txn.Lock
	woken    <-chan struct{}
	pinned   bool
	releases int
}

const lockKeys = "abcde"

func conflict(a, b txn.Lock) bool {
	has := func(l txn.Lock, key string) bool {
		return string(l.Key) == key || l.Key == nil && l.Range.Contains([]byte(key))
	}
	for i := range lockKeys {
		if key := lockKeys[i : i+1]; has(a, key) && has(b, key) {
			return a.Mode == txn.Exclusive || b.Mode == txn.Exclusive
		}
	}
	return false
}

func (a *actor) blocks(l txn.Lock) bool {
	return slices.ContainsFunc(a.held, func(held txn.Lock) bool { return conflict(held, l) })
}

func (a *actor) older(b *actor) bool { return a.Age.Compare(b.Age) < 0 }

type lockWorld struct {
	*testing.T
	random *rand.Rand
	table  *Table
	actors []*actor
}

func TestLockInvariantsUnderRandomUse(t *testing.T) {
	for seed := range uint64(40) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			w := &lockWorld{T: t, random: rand.New(rand.NewPCG(seed, 0))}
			w.table = NewTable(func(h *Holder) {
				w.actors[slices.IndexFunc(w.actors, func(a *actor) bool { return &a.Holder == h })].releases++
			})
			w.table.Charge(&Budget{})
			for i := range 1000 {
				if len(w.actors) < 6 {
					w.actors = append(w.actors, &actor{Holder: Holder{Age: txn.Age{Since: txn.Timestamp(w.random.IntN(50)), ID: txn.ID{byte(i >> 8), byte(i)}}}})
				}
				w.act(w.actors[w.random.IntN(len(w.actors))])
				w.check()
			}
			w.finish()
		})
	}
}

func (w *lockWorld) act(a *actor) {
	key := func() string { return string(lockKeys[w.random.IntN(len(lockKeys))]) }
	switch n := w.random.IntN(10); {
	case n == 0:
		w.table.Release(&a.Holder, nil)
	case a.pinned || a.Waiting() && n > 2:
	case a.Waiting():
		w.table.Cancel(&a.Holder)
		a.wanted = nil
	case n == 1:
		a.Phase, a.pinned = Pinned, true
	default:
		keys := []string{key(), key(), key() + "-" + key(), key() + "-"}[w.random.IntN(4)]
		a.wanted = new(lockOf(txn.Mode(w.random.IntN(2)), keys))
		a.woken = nil
		granted := w.table.Acquire(&a.Holder, *a.wanted)
		if granted == a.Waiting() || a.Phase == Released {
			w.Fatalf("Acquire returned %v to a holder in state %s", granted, state(&a.Holder))
		}
		if !granted {
			a.woken = a.Changed()
		}
	}
}

func (w *lockWorld) check() {
	w.actors = slices.DeleteFunc(w.actors, func(a *actor) bool {
		if released := a.Phase == Released; a.pinned && a.Wounded() || released != (a.releases == 1) {
			w.Fatalf("pinned %v, wounded %v, released %d times", a.pinned, a.Wounded(), a.releases)
		}
		if a.wanted != nil && !a.Waiting() && a.woken != nil {
			select {
			case <-a.woken:
			default:
				w.Fatal("a wait ended without a signal")
			}
		}
		return a.Phase == Released
	})
	for _, a := range w.actors {
		if a.wanted != nil && !a.Waiting() {
			a.held = append(a.held, *a.wanted)
			a.wanted = nil
		}
	}
	for _, a := range w.actors {
		w.checkAgainstOthers(a)
	}
}

func (w *lockWorld) checkAgainstOthers(a *actor) {
	justified := false
	for _, b := range w.actors {
		if b == a {
			continue
		}
		if slices.ContainsFunc(a.held, b.blocks) {
			w.Fatalf("conflicting grants: %v and %v", a.held, b.held)
		}
		if !a.Waiting() {
			continue
		}
		// A younger holder in the way was either not wounded, or has overtaken.
		if b.blocks(*a.wanted) && a.older(b) && !b.pinned {
			w.Fatalf("the waiter for %v is behind a younger holder of %v", a.wanted, b.held)
		}
		justified = justified || b.blocks(*a.wanted) || b.Waiting() && b.older(a) && conflict(*a.wanted, *b.wanted)
	}
	if a.Waiting() && !justified {
		w.Fatalf("the waiter for %v is parked behind nobody", a.wanted)
	}
}

// finish ends running transactions only, which must in time wake all the rest.
func (w *lockWorld) finish() {
	for len(w.actors) > 0 {
		i := slices.IndexFunc(w.actors, func(a *actor) bool { return !a.Waiting() })
		if i < 0 {
			w.Fatal("deadlock")
		}
		w.table.Release(&w.actors[i].Holder, nil)
		w.check()
	}
	if w.table.Len() != 0 || w.table.ordered != nil && w.table.ordered.Len() != 0 {
		w.Fatalf("%d locks are left", w.table.Len())
	}
	if b := w.table.budget; b.locks.Load() != 0 || b.bytes.Load() != 0 {
		w.Fatalf("%d locks of %d bytes are still charged", b.locks.Load(), b.bytes.Load())
	}
}
