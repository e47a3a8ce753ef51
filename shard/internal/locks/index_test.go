package locks

import (
	"strconv"
	"testing"

	"github.com/kvd-db/kvd/txn"
)

func TestLocksThatWaitToBePrunedAreInNobodysWay(t *testing.T) {
	table := NewTable(func(*Holder) {})
	older, younger := &Holder{Age: txn.Age{Since: 1}}, &Holder{Age: txn.Age{Since: 2}}
	for i := range manyRequests + 1 {
		table.Acquire(older, lockOf(txn.Exclusive, strconv.Itoa(i)))
	}
	table.Release(older, nil)
	if !table.NeedsPruning() {
		t.Fatal("the release removed every request at once")
	}

	writes := []txn.Write{{Op: txn.Put, Key: []byte("7")}, {Op: txn.DeleteRange, Key: []byte("8"), End: []byte("9")}}
	for _, w := range writes {
		if !table.Acquire(younger, w.Lock()) {
			t.Fatalf("the lock on %s waits for a released holder", w.Lock())
		}
	}
	table.AssertExclusive(younger, writes)

	for table.NeedsPruning() {
		table.Prune()
	}
	table.AssertExclusive(younger, writes)
	if n := table.Len(); n != len(writes) {
		t.Fatalf("%d locks are left after pruning, want %d", n, len(writes))
	}
}
