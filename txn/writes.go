package txn

import (
	"bytes"
	"strconv"
)

//msgp:ignore OpKind

// Op is what a Write does. The numbers are stored, and their order means nothing.
type Op uint8

// The operations of KindChange.
const (
	Put         Op = 1
	Delete      Op = 2
	DeleteRange Op = 3
	// Add never reaches a log. The shard's leader turns it into a Put of the sum.
	Add Op = 4
)

// The operations of KindRead.
const (
	Unchanged      Op = 5
	RangeUnchanged Op = 6
)

// The operations of KindSavepoint.
const (
	Savepoint  Op = 7
	RollbackTo Op = 8
	Release    Op = 9
)

// OpKind sorts the operations by what they act on, and by how far they travel:
//
//	                client ──► gateway ──► shard's leader ──► log
//	KindChange        ●───────────●──────────────●─────────────●
//	KindRead                      ●──────────────●
//	KindSavepoint     ●───────────●
type OpKind uint8

// The kinds of operation.
const (
	// KindUnknown is the kind of a number that names no operation.
	KindUnknown OpKind = iota
	// KindChange changes a key or a range, under an exclusive lock.
	KindChange
	// KindRead validates a read of an optimistic transaction. It takes a shared
	// lock, and fails if the keys were written after the transaction's snapshot.
	KindRead
	// KindSavepoint acts on the gateway's buffer of writes. The Key of its Write
	// is the name of a savepoint.
	KindSavepoint
)

// Kind returns the kind of the operation.
func (o Op) Kind() OpKind {
	switch o {
	case Put, Delete, DeleteRange, Add:
		return KindChange
	case Unchanged, RangeUnchanged:
		return KindRead
	case Savepoint, RollbackTo, Release:
		return KindSavepoint
	default:
		return KindUnknown
	}
}

// Changes reports whether the operation changes keys.
func (o Op) Changes() bool { return o.Kind() == KindChange }

// ChangesOneKey reports whether the operation is a Put, a Delete or an Add.
func (o Op) ChangesOneKey() bool { return o.Changes() && !o.Ranged() }

// Ranged reports whether the operation spans Key to End.
func (o Op) Ranged() bool { return o == DeleteRange || o == RangeUnchanged }

// Write is one step of a transaction that needs no answer, and so can be buffered.
// Most writes change keys. Op.Kind tells them from validated reads and savepoints.
type Write struct {
	Op         Op          `msg:"o"`
	Key        []byte      `msg:"k"`
	Value      []byte      `msg:"v,omitempty"`
	End        []byte      `msg:"e,omitempty"`
	Delta      int64       `msg:"d,omitempty"`
	Conditions *Conditions `msg:"g,omitempty"`
}

// Conditions are those of a Put, Delete or Add. All that are set must hold.
type Conditions struct {
	Absent bool `msg:"a,omitempty"`
	Exists bool `msg:"x,omitempty"`
	// Equal says that the key must have Value.
	Equal bool   `msg:"q,omitempty"`
	Value []byte `msg:"v,omitempty"`
	// Min is the least that an Add may leave.
	Min *int64 `msg:"m,omitempty"`
}

// Range returns the keys that the write concerns.
func (w Write) Range() Range {
	if w.Op.Ranged() {
		return Range{Start: w.Key, End: w.End}
	}
	return Range{Start: w.Key, End: Next(w.Key)}
}

// Size is what the write counts towards MaxTxnBytes.
func (w Write) Size() int {
	size := len(w.Key) + len(w.Value) + len(w.End)
	if w.Conditions != nil {
		size += len(w.Conditions.Value)
	}
	return size
}

// Clone returns a copy that shares no memory with w.
func (w Write) Clone() Write {
	w.Key, w.Value, w.End = bytes.Clone(w.Key), bytes.Clone(w.Value), bytes.Clone(w.End)
	if w.Conditions != nil {
		conditions := *w.Conditions
		conditions.Value = bytes.Clone(conditions.Value)
		if conditions.Min != nil {
			conditions.Min = new(*conditions.Min)
		}
		w.Conditions = &conditions
	}
	return w
}

// Conditional reports whether the write needs the key's value, and so may fail.
func (w Write) Conditional() bool { return w.Conditions != nil || w.Op == Add }

// Evaluate returns what a Put, Delete or Add leaves of the value before it, or
// a ConditionFailed error.
func (w Write) Evaluate(before Value) (Value, error) {
	switch g := w.Conditions; {
	case g == nil:
	case g.Absent && before.Found:
		return Value{}, unmet(w.Key, "already exists")
	case (g.Exists || g.Equal) && !before.Found:
		return Value{}, unmet(w.Key, "does not exist")
	case g.Equal && !bytes.Equal(g.Value, before.Data):
		return Value{}, unmet(w.Key, "has another value than the expected one")
	}
	if w.Op != Add {
		return Value{Found: w.Op == Put, Data: w.Value}, nil
	}
	sum, err := Sum{}.Plus(w.Delta).result(w.Key, before)
	if err != nil {
		return Value{}, err
	}
	if w.Conditions != nil && w.Conditions.Min != nil && sum < *w.Conditions.Min {
		return Value{}, unmet(w.Key, "would be "+strconv.FormatInt(sum, 10)+", below the minimum of "+strconv.FormatInt(*w.Conditions.Min, 10))
	}
	return numberValue(sum), nil
}

func unmet(key []byte, how string) error {
	return ConditionFailed.Errorf("key %s %s", Quote(key), how).Because(CauseCondition, key)
}

// Chain returns the length of the first chain of writes. A chain is a run of
// changes to one key, which are evaluated together and in order. Any other write
// is a chain of one.
func Chain(writes []Write) int {
	n := 1
	if len(writes) == 0 || !writes[0].Op.ChangesOneKey() {
		return n
	}
	for n < len(writes) && writes[n].Op.ChangesOneKey() && bytes.Equal(writes[0].Key, writes[n].Key) {
		n++
	}
	return n
}

// ChunkChains is Chunk for writes. It never cuts a chain.
func ChunkChains(writes []Write) (head, rest []Write) {
	head, rest = Chunk(writes, Write.Size)
	if len(rest) == 0 {
		return head, rest
	}
	last := len(head) - 1
	n := last + Chain(writes[last:])
	return writes[:n], writes[n:]
}
