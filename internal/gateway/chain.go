package gateway

import (
	"iter"
	"slices"

	"github.com/RaduBerinde/btreemap"

	"github.com/kvd-db/kvd/txn"
)

// chain is the writes of one key that still matter. There is more than one only
// if some are conditional. A chain never changes, so savepoints can share it.
// The zero value has no writes.
type chain struct {
	last    *txn.Write
	history *history // nil if last is the only write, and has no condition
}

// history leads to the earlier writes of a chain, and sums the whole chain up so
// that a read need not go through them.
type history struct {
	earlier chain
	size    int
	// base is the last put or delete, or nil. sum is the adds that follow it.
	base *txn.Write
	sum  txn.Sum
}

func (c chain) conditional() bool { return c.history != nil }

func (c chain) summary() history {
	switch {
	case c.history != nil:
		return *c.history
	case c.last != nil:
		return history{size: c.last.Size() + txn.ItemOverhead, base: c.last}
	}
	return history{}
}

// then returns the chain followed by a put, a delete or an add.
func (c chain) then(w *txn.Write) chain {
	if !c.conditional() && !w.Conditional() {
		return chain{last: w}
	}
	next := c.summary()
	next.earlier = c
	next.size += w.Size() + txn.ItemOverhead
	if w.Op == txn.Add {
		next.sum = next.sum.Plus(w.Delta)
	} else {
		next.base, next.sum = w, txn.Sum{}
	}
	return chain{last: w, history: &next}
}

// needsStored reports whether the key's value depends on the stored one.
func (c chain) needsStored() bool { return c.summary().base == nil }

// value returns what the chain leaves of the stored value, if its conditions hold.
func (c chain) value(stored txn.Value) (txn.Value, error) {
	s := c.summary()
	if s.base != nil {
		stored = txn.Value{Found: s.base.Op == txn.Put, Data: s.base.Value}
	}
	return s.sum.Evaluate(c.last.Key, stored)
}

// appendTo appends the writes in the order that they were made.
func (c chain) appendTo(writes []txn.Write) []txn.Write {
	first := len(writes)
	for c.last != nil {
		writes = append(writes, *c.last)
		c = c.summary().earlier
	}
	slices.Reverse(writes[first:])
	return writes
}

// chains is a set of chains, in the order of their keys. The zero value is empty.
type chains struct {
	tree *btreemap.BTreeMap[[]byte, chain]
}

func (cs chains) len() int {
	if cs.tree == nil {
		return 0
	}
	return cs.tree.Len()
}

// clone returns a copy that shares memory with cs until either changes.
func (cs chains) clone() chains {
	if cs.tree != nil {
		cs.tree = cs.tree.Clone()
	}
	return cs
}

func (cs chains) get(key []byte) (c chain) {
	if cs.tree != nil {
		_, c, _ = cs.tree.Get(key)
	}
	return c
}

// put adds c, and returns the chain that it replaces.
func (cs *chains) put(c chain) chain {
	if cs.tree == nil {
		cs.tree = txn.NewKeyMap[chain]()
	}
	_, old, _ := cs.tree.ReplaceOrInsert(c.last.Key, c)
	return old
}

// remove takes out the chain of a key, and returns it.
func (cs chains) remove(key []byte) (old chain) {
	if cs.tree != nil {
		_, old, _ = cs.tree.Delete(key)
	}
	return old
}

// scan yields the chains in the query's range, in its direction.
func (cs chains) scan(q txn.Query) iter.Seq[chain] {
	return func(yield func(chain) bool) {
		start, end := q.Range.Bounds()
		visit := func(_ []byte, c chain) bool { return yield(c) }
		switch {
		case cs.tree == nil:
		case q.Reverse:
			cs.tree.DescendFunc(end, start, visit)
		default:
			cs.tree.AscendFunc(start, end, visit)
		}
	}
}
