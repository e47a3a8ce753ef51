package gateway

import (
	"bytes"
	"slices"

	"github.com/google/btree"

	"github.com/kvd-db/kvd/txn"
)

// buffer holds a transaction's writes. A range deletion removes the earlier
// writes in it, so those that remain come after every deletion.
type buffer struct {
	size    int // of all writes, overwritten ones included
	deleted []txn.Range
	points  *btree.BTreeG[txn.Write] // nil until needed
}

func (b *buffer) check(writes []txn.Write) (size int, err error) {
	ranges := len(b.deleted)
	for _, w := range writes {
		if w.Op == txn.DeleteRange {
			ranges++
		}
	}
	if ranges > txn.MaxRanges {
		return 0, txn.TooLarge.Errorf("the transaction would delete %d ranges; the limit is %d", ranges, txn.MaxRanges)
	}
	return txn.CheckWrites(b.size, writes...)
}

func (b *buffer) add(writes []txn.Write) {
	if b.points == nil {
		b.points = btree.NewWithFreeListG(16, func(x, y txn.Write) bool { return bytes.Compare(x.Key, y.Key) < 0 }, btree.NewFreeListG[txn.Write](0))
	}
	for _, w := range writes {
		b.size += w.Size()
		if w.Op != txn.DeleteRange {
			b.points.ReplaceOrInsert(w)
		} else if !w.Range().Empty() {
			for _, covered := range b.within(w.Range()) {
				b.points.Delete(covered)
			}
			b.deleted = append(b.deleted, w.Range())
		}
	}
}

// within returns the puts and deletes in r, in key order.
func (b *buffer) within(r txn.Range) (writes []txn.Write) {
	if b.points != nil {
		b.points.AscendGreaterOrEqual(txn.Write{Key: r.Start}, func(w txn.Write) bool {
			inside := r.Contains(w.Key)
			if inside {
				writes = append(writes, w)
			}
			return inside
		})
	}
	return writes
}

// get returns the value that the transaction gave key, and whether it wrote it.
func (b *buffer) get(key []byte) (txn.Value, bool) {
	if b.points != nil {
		if w, ok := b.points.Get(txn.Write{Key: key}); ok {
			return txn.Value{Found: w.Op == txn.Put, Data: w.Value}, true
		}
	}
	return txn.Value{}, slices.ContainsFunc(b.deleted, func(r txn.Range) bool { return r.Contains(key) })
}

// overlay returns a stored page of q as the transaction sees it.
func (b *buffer) overlay(q txn.Query, page txn.Page) txn.Page {
	if b.points == nil {
		return page
	}
	pairs := slices.DeleteFunc(page.Pairs, func(p txn.Pair) bool {
		_, written := b.get(p.Key)
		return written
	})
	for _, w := range b.within(page.Covered) {
		if w.Op == txn.Put && q.KeysOnly {
			pairs = append(pairs, txn.Pair{Key: w.Key})
		} else if w.Op == txn.Put {
			pairs = append(pairs, txn.Pair{Key: w.Key, Value: w.Value})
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
	return page
}
