package locks

import (
	"strconv"
	"strings"
	"testing"

	"github.com/kvd-db/kvd/txn"
)

// lockOf reads "k" as a key and "a-m" as a range.
func lockOf(mode txn.Mode, keys string) txn.Lock {
	if start, end, ok := strings.Cut(keys, "-"); ok {
		return txn.Lock{Mode: mode, Range: txn.Range{Start: []byte(start), End: []byte(end)}}
	}
	return txn.Lock{Mode: mode, Key: []byte(keys)}
}

// Each step is a holder (1 is the oldest) and what it does. The result has a
// letter for each holder: running, waiting, wounded (x) or released (-).
func TestLockExamples(t *testing.T) {
	for name, example := range map[string]struct{ steps, want string }{
		"readers share":                   {"1 S k, 2 S k, 3 S a-z", "rrr"},
		"the younger waits":               {"1 X k, 2 S k, 3 X j", "rwr"},
		"the older wounds":                {"2 S k, 3 S a-z, 1 X k", "rxx"},
		"a sealed holder is wounded":      {"2 X k, 2 seal, 1 S k", "rxr"},
		"a pinned holder is waited for":   {"2 X k, 2 pin, 1 S k", "wrr"},
		"the oldest waiter goes first":    {"1 X k, 3 X k, 2 X k, 1 release", "-rw"},
		"a release admits all readers":    {"1 X k, 3 S k, 2 S k, 1 release", "-rr"},
		"no reader overtakes a writer":    {"1 S k, 2 X k, 3 S k", "rww"},
		"a cancel lets the queue move":    {"1 S k, 2 X k, 3 S k, 2 cancel", "rrr"},
		"opposite orders do not deadlock": {"1 X a, 2 X b, 2 X a, 1 X b", "rxr"},
		"two upgrades do not deadlock":    {"1 S k, 2 S k, 2 X k, 1 X k", "rxr"},
		"a range locks its gaps":          {"1 S a-m, 2 X f, 3 X m", "rwr"},
		"an open range has no end":        {"1 X m-, 2 S zzz, 3 S -m", "rwr"},
		"joined ranges keep both parts":   {"1 S f-m, 1 S a-f, 1 S m-p, 2 X a, 3 X o", "rww"},
		"joined ranges keep their modes":  {"1 X a-f, 1 S f-m, 2 S g, 3 S b", "rrw"},
		"a wider range checks its gaps":   {"1 X g, 2 S a-c, 2 S d-f, 2 S h-, 2 S a-", "rwr"},
		"a bridge keeps what it joins":    {"1 S a-d, 1 S m-p, 1 S c-n, 2 X a, 3 X o", "rww"},
		"an empty range loses no lock":    {"1 S m-c, 1 S c-e, 2 X d", "rwr"},
	} {
		t.Run(name, func(t *testing.T) {
			table := NewTable(func(*Holder) {})
			holders := []*Holder{{Age: txn.Age{Since: 1}}, {Age: txn.Age{Since: 2}}, {Age: txn.Age{Since: 3}}}
			for step := range strings.SplitSeq(example.steps, ", ") {
				play(table, holders[step[0]-'1'], strings.Fields(step)[1:])
			}
			if got := state(holders[0]) + state(holders[1]) + state(holders[2]); got != example.want {
				t.Fatalf("%s: got %s, want %s", example.steps, got, example.want)
			}
		})
	}
}

func play(table *Table, h *Holder, words []string) {
	switch words[0] {
	case "S":
		table.Acquire(h, lockOf(txn.Shared, words[1]))
	case "X":
		table.Acquire(h, lockOf(txn.Exclusive, words[1]))
	case "seal":
		h.Phase = Sealed
	case "pin":
		h.Phase = Pinned
	case "cancel":
		table.Cancel(h)
	case "release":
		table.Release(h, nil)
	default:
		panic("unknown step " + words[0])
	}
}

func state(h *Holder) string {
	switch {
	case h.Wounded():
		return "x"
	case h.Phase == Released:
		return "-"
	case h.Waiting():
		return "w"
	}
	return "r"
}

func TestAScanCostsOneLock(t *testing.T) {
	table, h := NewTable(func(*Holder) {}), &Holder{}
	for _, keys := range []string{"a-c", "c-f", "f-", "d", "b-e"} {
		table.Acquire(h, lockOf(txn.Shared, keys))
	}
	if table.Len() != 1 {
		t.Fatalf("%d locks", table.Len())
	}
}

func TestManyLocksAreFreedAtOnceAndRemovedInSteps(t *testing.T) {
	table, budget := NewTable(func(*Holder) {}), &Budget{}
	table.Charge(budget)
	large, waiter := &Holder{Age: txn.Age{Since: 1}}, &Holder{Age: txn.Age{Since: 2}}
	for i := range manyRequests + 1 {
		table.Acquire(large, lockOf(txn.Exclusive, strconv.Itoa(i)))
	}
	large.Phase = Pinned
	table.Acquire(waiter, lockOf(txn.Exclusive, "7"))
	table.Release(large, nil)
	if waiter.Waiting() || !table.Acquire(waiter, lockOf(txn.Exclusive, "1-2")) || len(table.ReadBlockers(lockOf(txn.Shared, "-"), 0, nil)) > 0 {
		t.Fatal("a released lock is still in the way")
	}
	if locks, bytes := budget.locks.Load(), budget.bytes.Load(); locks != 2 || bytes != 3 {
		t.Fatalf("%d locks of %d bytes are charged; want only the waiter's", locks, bytes)
	}
	steps := 0
	for ; table.NeedsPruning(); steps++ {
		table.Prune()
	}
	if steps < 2 || table.Len() != 2 {
		t.Fatalf("%d locks are left after %d steps", table.Len(), steps)
	}
}

func TestLockFreeReadsWaitOnlyForWritesThatMayPrecedeThem(t *testing.T) {
	for _, c := range []struct {
		mode         txn.Mode
		phase        Phase
		commitAt, at txn.Timestamp
		want         int
	}{
		{txn.Exclusive, Open, 0, 5, 0}, {txn.Shared, Pinned, 1, 5, 0}, {txn.Exclusive, Sealed, 0, 5, 1},
		{txn.Exclusive, Pinned, 5, 5, 1}, {txn.Exclusive, Pinned, 6, 5, 0}, {txn.Exclusive, Pinned, 6, 0, 1},
	} {
		table, h := NewTable(func(*Holder) {}), &Holder{Timestamp: c.commitAt}
		table.Acquire(h, lockOf(c.mode, "k"))
		table.Acquire(h, lockOf(c.mode, "m-p"))
		h.Phase = c.phase
		for keys, want := range map[string]int{"k": c.want, "n": c.want, "a-": c.want, "a-k": 0, "p": 0} {
			if got := table.ReadBlockers(lockOf(txn.Shared, keys), c.at, nil); len(got) != want {
				t.Errorf("%+v: a read of %s waits for %d holders", c, keys, len(got))
			}
		}
	}
}

func TestADroppedTableGivesItsBudgetBack(t *testing.T) {
	budget := &Budget{MaxLocks: 1, MaxBytes: 100}
	dropped, next := NewTable(func(*Holder) {}), NewTable(func(*Holder) {})
	dropped.Charge(budget)
	next.Charge(budget)
	first, second, lock := &Holder{}, &Holder{}, txn.Lock{Key: []byte("k")}
	dropped.Acquire(first, lock)
	if next.Afford(second, lock) == nil {
		t.Fatal("two tables do not share their budget")
	}
	dropped.Refund()
	dropped.Release(first, nil)
	if got := budget.locks.Load(); got != 0 || next.Afford(second, lock) != nil {
		t.Fatalf("%d locks are still charged", got)
	}
}
