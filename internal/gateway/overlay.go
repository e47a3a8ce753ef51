package gateway

import (
	"bytes"
	"iter"
	"slices"

	"github.com/kvd-db/kvd/txn"
)

// overlay returns a stored page of q as the transaction sees it. It looks no
// further than the rows that fit in a page.
func (c *contents) overlay(q txn.Query, stored txn.Page) (txn.Page, error) {
	if c.empty() {
		return stored, nil
	}
	q.Range = stored.Covered
	page := txn.Page{Covered: stored.Covered}
	size := 0
	for key, value := range c.candidates(q, stored.Pairs) {
		value, err := c.view(key, value)
		if q.KeysOnly {
			// The stored value was not read, and a key with a sum exists.
			value = txn.Value{Found: value.Found || err != nil}
			err = nil
		}
		if err != nil {
			return page, err
		}
		if !value.Found {
			continue
		}
		size += len(key) + len(value.Data) + txn.ItemOverhead
		if size > txn.ChunkBytes && len(page.Pairs) > 0 {
			page.Covered = q.Through(page.Pairs[len(page.Pairs)-1].Key)
			break
		}
		page.Pairs = append(page.Pairs, txn.Pair{Key: key, Value: value.Data})
		if len(page.Pairs) == q.Limit {
			page.Covered = q.Through(key)
			break
		}
	}
	return page, nil
}

// candidates yields, in the order of q, each key that is stored or that the
// transaction has given a value, along with its stored value.
func (c *contents) candidates(q txn.Query, stored []txn.Pair) iter.Seq2[[]byte, txn.Value] {
	precedes := func(x, y []byte) bool {
		if q.Reverse {
			x, y = y, x
		}
		return bytes.Compare(x, y) < 0
	}
	return func(yield func([]byte, txn.Value) bool) {
		yieldStored := func() bool {
			row := stored[0]
			stored = stored[1:]
			return yield(row.Key, txn.Value{Found: true, Data: row.Value})
		}
		for own := range c.present.scan(q) {
			key := own.last.Key
			for len(stored) > 0 && precedes(stored[0].Key, key) {
				if !yieldStored() {
					return
				}
			}
			isStored := len(stored) > 0 && bytes.Equal(stored[0].Key, key)
			if !isStored && !yield(key, txn.Value{}) {
				return
			}
		}
		for len(stored) > 0 {
			if !yieldStored() {
				return
			}
		}
	}
}

// masks are ranges that the transaction has scanned, and whose stored rows it has
// all deleted or replaced. Its locks, or its snapshot, keep other rows out, so it
// need not ask a shard for them again. Without that, taking each row off the front
// of a queue would read all the rows that were taken before.
type masks struct {
	// A scan for update can rely only on ranges that were scanned for update.
	scanned, forUpdate txn.RangeSet
}

func (m masks) clone() masks { return masks{m.scanned.Clone(), m.forUpdate.Clone()} }

// leading returns the first part of q, if that is masked.
func (m masks) leading(q txn.Query, forUpdate bool) (txn.Range, bool) {
	if forUpdate {
		return m.forUpdate.Leading(q)
	}
	return m.scanned.Leading(q)
}

// mask notes a page that a shard has sent, if the transaction hides all its rows.
func (c *contents) mask(stored txn.Page, forUpdate bool) {
	shows := func(row txn.Pair) bool { return c.needsStored(row.Key) }
	if len(stored.Pairs) == 0 || slices.ContainsFunc(stored.Pairs, shows) {
		return
	}
	if c.masks.scanned.Len() >= txn.MaxRanges || c.masks.forUpdate.Len() >= txn.MaxRanges {
		c.masks = masks{} // They only save work, so this is a safe way to bound them.
	}
	c.masks.scanned.Add(stored.Covered)
	if forUpdate {
		c.masks.forUpdate.Add(stored.Covered)
	}
}
