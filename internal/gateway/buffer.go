package gateway

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/kvd-db/kvd/txn"
)

// buffer holds a transaction's writes, as deleted ranges and a chain for each key. The
// commit applies the ranges first. So a range deletion removes each chain that it
// covers or, if the chain has conditions, appends a delete to it.
type buffer struct {
	size int // of all writes, overwritten and undone ones included
	contents
	savepoint *savepoint // the latest
}

// contents is what a savepoint restores. Its trees are copied on write.
type contents struct {
	deleted   txn.RangeSet
	deletions int // how many range deletions went into deleted
	// absent holds the chains that end in a delete, and present the others. Scans and
	// range deletions need only present.
	present, absent chains
	masks           masks
}

// add takes a step's writes. If one is refused, the buffer stays as it was.
func (b *buffer) add(writes []txn.Write) error {
	size, err := txn.CheckWrites(b.size, writes...)
	if err != nil {
		return err
	}
	before := *b
	if slices.ContainsFunc(writes, refusable) {
		before.contents = b.clone()
	}
	if err := b.apply(writes); err != nil {
		*b = before
		return err
	}
	b.size = size
	return nil
}

// refusable reports whether apply can fail at w.
func refusable(w txn.Write) bool { return !w.Op.ChangesOneKey() }

func (b *buffer) apply(writes []txn.Write) error {
	for i := range writes {
		var err error
		switch w := &writes[i]; {
		case !w.Op.Changes():
			err = b.applySavepointOp(*w)
		case w.Op == txn.DeleteRange:
			err = b.deleteRange(w.Range())
		default:
			b.change(w)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c contents) clone() contents {
	c.deleted = c.deleted.Clone()
	c.present, c.absent = c.present.clone(), c.absent.clone()
	c.masks = c.masks.clone()
	return c
}

// change adds a put, a delete or an add.
func (c *contents) change(w *txn.Write) {
	target, other := &c.present, &c.absent
	if w.Op == txn.Delete {
		target, other = other, target
	}
	// Most writes replace whatever was there, and so take only this one search.
	replaced := target.put(chain{last: w})
	removed := other.remove(w.Key)
	before := cmp.Or(replaced, removed)
	if before.last == nil && w.Conditional() && c.deleted.Contains(w.Key) {
		before.last = &txn.Write{Op: txn.Delete, Key: w.Key}
	}
	if next := before.then(w); next.conditional() {
		target.put(next)
	}
}

func (c *contents) deleteRange(r txn.Range) error {
	if r.Empty() {
		return nil
	}
	if c.deletions >= txn.MaxRanges {
		return txn.TooLarge.Errorf("the transaction would delete more ranges than the limit of %d", txn.MaxRanges)
	}
	for _, covered := range slices.Collect(c.present.scan(txn.Query{Range: r})) {
		if covered.conditional() {
			c.change(&txn.Write{Op: txn.Delete, Key: covered.last.Key})
		} else {
			c.present.remove(covered.last.Key)
		}
	}
	c.deleted.Add(r)
	c.deletions++
	return nil
}

func (c *contents) empty() bool { return c.deletions+c.present.len()+c.absent.len() == 0 }

// all returns every chain, in key order.
func (c *contents) all() []chain {
	all := make([]chain, 0, c.present.len()+c.absent.len())
	all = slices.AppendSeq(all, c.present.scan(txn.Query{}))
	all = slices.AppendSeq(all, c.absent.scan(txn.Query{}))
	if c.present.len() > 0 && c.absent.len() > 0 {
		slices.SortFunc(all, func(x, y chain) int { return bytes.Compare(x.last.Key, y.last.Key) })
	}
	return all
}

// removes reports whether a key that has no chain in present is deleted.
func (c *contents) removes(key []byte) bool {
	return c.absent.get(key).last != nil || c.deleted.Contains(key)
}

// needsStored reports whether the transaction's view of key depends on the stored value.
func (c *contents) needsStored(key []byte) bool {
	if own := c.present.get(key); own.last != nil {
		return own.needsStored()
	}
	return !c.removes(key)
}

// view returns a key's value as the transaction sees it. Conditions are left to
// the commit, so it fails only on a sum that cannot be made.
func (c *contents) view(key []byte, stored txn.Value) (txn.Value, error) {
	if own := c.present.get(key); own.last != nil {
		return own.value(stored)
	}
	if c.removes(key) {
		return txn.Value{}, nil
	}
	return stored, nil
}
