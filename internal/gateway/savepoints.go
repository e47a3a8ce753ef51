package gateway

import "github.com/kvd-db/kvd/txn"

// savepoint is the buffer at some moment. Locks and optimistic reads are not
// part of it: what an undone part has read may have decided what comes next.
// It never changes, so a step that is refused can put the old list back.
type savepoint struct {
	name    string
	earlier *savepoint
	depth   int // counts it and the earlier ones
	contents
}

// applySavepointOp carries out a Savepoint, a RollbackTo or a Release. As in SQL, a name
// may be used again and means its latest use, and RollbackTo keeps its savepoint.
func (b *buffer) applySavepointOp(w txn.Write) error {
	name := string(w.Key)
	if w.Op == txn.Savepoint {
		return b.save(name)
	}
	s := b.savepoint
	for s != nil && s.name != name {
		s = s.earlier
	}
	switch {
	case s == nil:
		return txn.Invalid.Errorf("the transaction has no savepoint %s", txn.Quote(w.Key))
	case w.Op == txn.RollbackTo:
		b.contents = s.clone()
		b.savepoint = s
	default:
		b.savepoint = s.earlier
	}
	return nil
}

func (b *buffer) save(name string) error {
	depth := 1
	if b.savepoint != nil {
		depth += b.savepoint.depth
	}
	if depth > txn.MaxSavepoints {
		return txn.TooLarge.Errorf("the transaction has %d savepoints, which is the limit; release some", txn.MaxSavepoints)
	}
	b.savepoint = &savepoint{name: name, earlier: b.savepoint, depth: depth, contents: b.clone()}
	return nil
}
