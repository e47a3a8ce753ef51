package txn

import (
	"bytes"
	"strconv"
)

// Op is what a Write does. The numbers are stored.
type Op uint8

// The operations that reach a log.
const (
	Put         Op = 1
	Delete      Op = 2
	DeleteRange Op = 3
)

// The operations that a shard's leader evaluates under its locks.
const (
	// Add becomes a Put of the sum.
	Add Op = 4
	// Unchanged and RangeUnchanged are an optimistic transaction's reads. They
	// take shared locks, and fail if anything was written since its snapshot.
	Unchanged      Op = 5
	RangeUnchanged Op = 6
)

// The operations that go no further than the gateway. Key names the savepoint.
const (
	Savepoint  Op = 7
	RollbackTo Op = 8
	Release    Op = 9
)

// Ranged reports whether the operation spans Key to End.
func (o Op) Ranged() bool { return o == DeleteRange || o == RangeUnchanged }

// Changes reports whether the operation changes keys.
func (o Op) Changes() bool { return o >= Put && o <= Add }

// Write is one step of a transaction that needs no answer.
type Write struct {
	Op    Op     `msg:"o"`
	Key   []byte `msg:"k"`
	Value []byte `msg:"v,omitempty"`
	End   []byte `msg:"e,omitempty"`
	Delta int64  `msg:"d,omitempty"`
	Guard *Guard `msg:"g,omitempty"`
}

// Guard is the conditions of a Put, Delete or Add. All that are set must hold.
type Guard struct {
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
	if w.Guard != nil {
		size += len(w.Guard.Value)
	}
	return size
}

// Clone returns a copy that shares no memory with w.
func (w Write) Clone() Write {
	w.Key, w.Value, w.End = bytes.Clone(w.Key), bytes.Clone(w.Value), bytes.Clone(w.End)
	if w.Guard != nil {
		guard := *w.Guard
		if guard.Value = bytes.Clone(guard.Value); guard.Min != nil {
			guard.Min = new(*guard.Min)
		}
		w.Guard = &guard
	}
	return w
}

// Conditional reports whether the write needs the key's value, and so may fail.
func (w Write) Conditional() bool { return w.Guard != nil || w.Op == Add }

// Evaluate returns what a Put, Delete or Add leaves of the value before it, or
// a ConditionFailed error.
func (w Write) Evaluate(before Value) (Value, error) {
	switch g := w.Guard; {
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
	if w.Guard != nil && w.Guard.Min != nil && sum < *w.Guard.Min {
		return Value{}, unmet(w.Key, "would be "+strconv.FormatInt(sum, 10)+", below the minimum of "+strconv.FormatInt(*w.Guard.Min, 10))
	}
	return numberValue(sum), nil
}

func unmet(key []byte, how string) error {
	return ConditionFailed.Errorf("key %s %s", Quote(key), how).Because(CauseCondition, key)
}

// Chain returns the number of leading writes that change the first one's key.
// They are evaluated together, in order.
func Chain(writes []Write) int {
	n := 1
	chained := func(w Write) bool { return w.Op.Changes() && !w.Op.Ranged() }
	for n < len(writes) && chained(writes[0]) && chained(writes[n]) && bytes.Equal(writes[0].Key, writes[n].Key) {
		n++
	}
	return n
}

// ChunkChains is Chunk for writes. It never cuts a chain.
func ChunkChains(writes []Write) (head, rest []Write) {
	if head, rest = Chunk(writes, Write.Size); len(rest) > 0 {
		n := len(head) - 1 + Chain(writes[len(head)-1:])
		head, rest = writes[:n], writes[n:]
	}
	return head, rest
}
