package gateway

import (
	"slices"

	"github.com/kvd-db/kvd/txn"
)

// savepoint is the buffer at some moment. Locks and optimistic reads are not
// part of it: what an undone part has read may have decided what comes next.
type savepoint struct {
	name string
	contents
}

// mark carries out an operation on savepoints. As in SQL, a name may be used
// again and means its latest use, and RollbackTo keeps its savepoint.
func (b *buffer) mark(w txn.Write) error {
	name := string(w.Key)
	if w.Op == txn.Savepoint {
		if len(b.savepoints) >= txn.MaxSavepoints {
			return txn.TooLarge.Errorf("the transaction has %d savepoints, which is the limit; release some", txn.MaxSavepoints)
		}
		b.savepoints = append(b.savepoints, savepoint{name, b.clone()})
		return nil
	}
	for i, s := range slices.Backward(b.savepoints) {
		if s.name != name {
			continue
		}
		if w.Op == txn.RollbackTo {
			b.contents = s.clone()
			i++
		}
		b.savepoints = b.savepoints[:i]
		return nil
	}
	return txn.Invalid.Errorf("the transaction has no savepoint %s", txn.Quote(w.Key))
}
