package gateway

import (
	"bytes"
	"slices"

	"github.com/google/btree"

	"github.com/kvd-db/kvd/txn"
)

// buffer holds a transaction's writes. The chains come after every range
// deletion: one that covers a chain removes it, or is appended to it.
type buffer struct {
	size int // of all writes, overwritten and undone ones included
	contents
	savepoints []savepoint
}

// contents is what a savepoint restores. The tree is copied on write.
type contents struct {
	deleted []txn.Range
	chains  *btree.BTreeG[chain] // nil until needed
}

// chain is the writes of one key that still matter, in order. There is more
// than one only if some are conditional.
type chain struct {
	writes      []txn.Write
	size        int
	conditional bool
}

func (c chain) key() []byte { return c.writes[0].Key }

func chainOf(key []byte) chain { return chain{writes: []txn.Write{{Key: key}}} }

// add takes a step's writes. If one is refused, the buffer stays as it was.
func (b *buffer) add(writes []txn.Write) error {
	size, err := txn.CheckWrites(b.size, writes...)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(writes, refusable) {
		if err := b.outline().apply(slices.DeleteFunc(slices.Clone(writes), func(w txn.Write) bool { return !refusable(w) })); err != nil {
			return err
		}
	}
	b.size = size
	return b.apply(writes)
}

func refusable(w txn.Write) bool { return !w.Op.Changes() || w.Op.Ranged() }

// outline returns a copy without chains, to try a step on. A full copy would not
// do, since a chain shares its array with its copies and grows in place.
func (b *buffer) outline() *buffer {
	trial := &buffer{contents: contents{deleted: slices.Clip(b.deleted)}, savepoints: slices.Clone(b.savepoints)}
	for i := range trial.savepoints {
		trial.savepoints[i].chains = nil
	}
	return trial
}

func (b *buffer) apply(writes []txn.Write) (err error) {
	for i := 0; i < len(writes) && err == nil; i++ {
		switch w := writes[i]; {
		case !w.Op.Changes():
			err = b.mark(w)
		case w.Op == txn.DeleteRange:
			err = b.deleteRange(w.Range())
		default:
			b.change(writes[i : i+1 : i+1])
		}
	}
	return err
}

func (c contents) clone() contents {
	if c.deleted = slices.Clip(c.deleted); c.chains != nil {
		c.chains = c.chains.Clone()
	}
	return c
}

// change adds a put, a delete or an add, which is given as a list of one.
func (c *contents) change(one []txn.Write) {
	if c.chains == nil {
		c.chains = btree.NewWithFreeListG(16, func(x, y chain) bool { return bytes.Compare(x.key(), y.key()) < 0 }, btree.NewFreeListG[chain](0))
	}
	w := &one[0]
	next := chain{writes: one, size: w.Size() + txn.ItemOverhead, conditional: w.Conditional()}
	before, found := c.chains.ReplaceOrInsert(next)
	if !found && next.conditional && c.covers(w.Key) {
		before, found = chain{writes: []txn.Write{{Op: txn.Delete, Key: w.Key}}}, true
	}
	if found && (before.conditional || next.conditional) {
		c.chains.ReplaceOrInsert(chain{writes: append(before.writes, *w), size: before.size + next.size, conditional: true})
	}
}

func (c *contents) deleteRange(r txn.Range) error {
	if r.Empty() {
		return nil
	}
	if len(c.deleted) >= txn.MaxRanges {
		return txn.TooLarge.Errorf("the transaction would delete more ranges than the limit of %d", txn.MaxRanges)
	}
	for _, covered := range c.within(r) {
		if covered.conditional {
			c.change([]txn.Write{{Op: txn.Delete, Key: covered.key()}})
		} else {
			c.chains.Delete(covered)
		}
	}
	c.deleted = append(c.deleted, r)
	return nil
}

func (c *contents) covers(key []byte) bool {
	return slices.ContainsFunc(c.deleted, func(r txn.Range) bool { return r.Contains(key) })
}

// within returns the chains in r, in key order.
func (c *contents) within(r txn.Range) (chains []chain) {
	if c.chains != nil {
		c.chains.AscendGreaterOrEqual(chainOf(r.Start), func(next chain) bool {
			inside := r.Contains(next.key())
			if inside {
				chains = append(chains, next)
			}
			return inside
		})
	}
	return chains
}

func (c *contents) empty() bool {
	return len(c.deleted) == 0 && (c.chains == nil || c.chains.Len() == 0)
}

// of returns the writes that make the transaction's view of key, from the last
// put or deletion on, and whether they start from the stored value instead.
func (c *contents) of(key []byte) (writes []txn.Write, needsStored bool) {
	if c.chains != nil {
		if found, ok := c.chains.Get(chainOf(key)); ok {
			for i, w := range slices.Backward(found.writes) {
				if w.Op != txn.Add {
					return found.writes[i:], false
				}
			}
			return found.writes, true
		}
	}
	return nil, !c.covers(key)
}

// view returns a key's value as the transaction sees it. Conditions are left to
// the commit, so it fails only on a sum that cannot be made.
func (c *contents) view(key []byte, stored txn.Value) (value txn.Value, err error) {
	writes, needsStored := c.of(key)
	if needsStored {
		value = stored
	}
	for _, w := range writes {
		w.Guard = nil
		if value, err = w.Evaluate(value); err != nil {
			break
		}
	}
	return value, err
}

// overlay returns a stored page of q as the transaction sees it.
func (c *contents) overlay(q txn.Query, page txn.Page) (txn.Page, error) {
	if c.empty() {
		return page, nil
	}
	rows, stored, listed := page.Pairs, len(page.Pairs), make(map[string]bool)
	for _, row := range rows {
		listed[string(row.Key)] = true
	}
	for _, own := range c.within(page.Covered) {
		if !listed[string(own.key())] {
			rows = append(rows, txn.Pair{Key: own.key()})
		}
	}
	var pairs []txn.Pair
	for i, row := range rows {
		value, err := c.view(row.Key, txn.Value{Found: i < stored, Data: row.Value})
		switch {
		case q.KeysOnly && (value.Found || err != nil): // the stored value was not read, and a sum exists
			pairs = append(pairs, txn.Pair{Key: row.Key})
		case err != nil:
			return page, err
		case value.Found:
			pairs = append(pairs, txn.Pair{Key: row.Key, Value: value.Data})
		}
	}
	slices.SortFunc(pairs, func(x, y txn.Pair) int { return bytes.Compare(x.Key, y.Key) })
	if q.Reverse {
		slices.Reverse(pairs)
	}
	kept, _ := txn.Chunk(pairs, func(p txn.Pair) int { return len(p.Key) + len(p.Value) })
	if q.Limit > 0 {
		kept = kept[:min(len(kept), q.Limit)]
	}
	if len(kept) < len(pairs) {
		page.Covered = q.Through(kept[len(kept)-1].Key)
	}
	page.Pairs = kept
	return page, nil
}
