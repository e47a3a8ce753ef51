package locks

import (
	"bytes"
	"slices"

	"github.com/RaduBerinde/btreemap"

	"github.com/kvd-db/kvd/txn"
)

// This file is the lock table's indexes: a map of the locked keys, and a tree of
// the locked ranges for each mode. Waiting claims are in them too.

// manyClaims is the most that the table sorts, or removes, in one go. Its user
// holds a mutex meanwhile, which every other transaction needs.
const manyClaims = 1 << 15

// claim is a lock that is held or, if it is its holder's waiting one, wanted.
type claim struct {
	txn.Lock
	holder *Holder
	slot   *slot  // nil for a range
	serial uint64 // of a range
	place  int    // in its holder's claims, once granted
}

// slot is the claims on one key.
type slot struct {
	key    []byte
	claims []*claim
}

// keep adds a granted claim to the holder's list.
func (h *Holder) keep(c *claim) {
	c.place = len(h.claims)
	h.claims = append(h.claims, c)
	if c.Key == nil {
		h.ranges++
	}
}

// forgetRange takes a range claim off the holder's list.
func (h *Holder) forgetRange(c *claim) {
	last := h.claims[len(h.claims)-1]
	last.place = c.place
	h.claims[c.place] = last
	h.claims = h.claims[:len(h.claims)-1]
	h.ranges--
}

// holds reports whether one claim of h is as wide and as strong as l.
func (t *Table) holds(h *Holder, l txn.Lock) bool {
	if l.Key == nil {
		// An empty range is never stored: coalesce would take its bounds for real ones.
		return l.Range.Empty() || t.holdsRange(h, l.Mode, l.Range)
	}
	mine := func(c *claim) bool { return c.holder == h && c.Mode >= l.Mode }
	if s := t.slots[string(l.Key)]; s != nil && slices.ContainsFunc(s.claims, mine) {
		return true
	}
	return h.ranges > 0 && t.holdsRange(h, l.Mode, txn.Range{Start: l.Key, End: txn.Next(l.Key)})
}

func (t *Table) holdsRange(h *Holder, mode txn.Mode, keys txn.Range) (held bool) {
	first := txn.Range{Start: keys.Start, End: txn.Next(keys.Start)}
	for _, tree := range t.ranges[mode:] {
		tree.touching(first, func(c *claim) {
			held = held || c.holder == h && c.Range.Covers(keys)
		})
	}
	return held
}

// neighbours returns, in order, the other ranges of c's holder and mode that
// overlap or touch it.
func (t *Table) neighbours(c *claim) (found []*claim) {
	if c.holder.ranges == 0 {
		return nil
	}
	t.ranges[c.Mode].touching(c.Range, func(o *claim) {
		if o != c && o.holder == c.holder {
			found = append(found, o)
		}
	})
	return found
}

// coalesce widens a granted range over its neighbours, and drops those. A long
// scan thus costs one lock, and not one for each page.
func (t *Table) coalesce(c *claim) {
	neighbours := t.neighbours(c)
	if len(neighbours) == 0 {
		return
	}
	t.unlink(c)
	for _, o := range neighbours {
		t.unlink(o)
		c.holder.forgetRange(o)
		c.Range = c.Range.Hull(o.Range)
	}
	t.link(c)
}

// rivals visits the claims of other holders that exclude a waiting one. It leaves
// out the ranges that the holder already has in that mode. No such claim there is
// granted, and an older waiter would have wounded the holder.
func (t *Table) rivals(want *claim, visit func(*claim)) {
	others := func(c *claim) {
		if c.holder != want.holder {
			visit(c)
		}
	}
	rest := want.Lock
	if want.Key == nil {
		for _, own := range t.neighbours(want) {
			if bytes.Compare(rest.Range.Start, own.Range.Start) < 0 {
				gap := txn.Range{Start: rest.Range.Start, End: own.Range.Start}
				t.conflicting(txn.Lock{Mode: want.Mode, Range: gap}, others)
			}
			if len(own.Range.End) == 0 || !txn.BeforeEnd(own.Range.End, want.Range.End) {
				return
			}
			rest.Range.Start = own.Range.End
		}
	}
	t.conflicting(rest, others)
}

// conflicting visits the claims that share a key with l, and whose mode excludes
// its mode. It leaves out those that only wait to be pruned.
func (t *Table) conflicting(l txn.Lock, visit func(*claim)) {
	visitLive := func(c *claim) {
		if c.holder.Phase != Released {
			visit(c)
		}
	}
	t.ranges[txn.Exclusive].overlapping(l, visitLive)
	if l.Mode == txn.Exclusive {
		t.ranges[txn.Shared].overlapping(l, visitLive)
	}
	visitSlot := func(s *slot) {
		for _, c := range s.claims {
			if l.Mode == txn.Exclusive || c.Mode == txn.Exclusive {
				visitLive(c)
			}
		}
	}
	if l.Key != nil {
		if s := t.slots[string(l.Key)]; s != nil {
			visitSlot(s)
		}
		return
	}
	start, end := l.Range.Bounds()
	t.orderedSlots().AscendFunc(start, end, func(_ []byte, s *slot) bool {
		visitSlot(s)
		return true
	})
}

// orderedSlots sorts the slots on first use, which spares small tables that see no range.
func (t *Table) orderedSlots() *btreemap.BTreeMap[[]byte, *slot] {
	if t.ordered == nil {
		t.ordered = txn.NewKeyMap[*slot]()
		for _, s := range t.slots {
			t.ordered.ReplaceOrInsert(s.key, s)
		}
	}
	return t.ordered
}

func (t *Table) link(c *claim) {
	t.account(c.holder, 1, sizeOf(c.Lock))
	if c.Key == nil {
		t.serial++
		c.serial = t.serial
		t.ranges[c.Mode] = t.ranges[c.Mode].with(c)
		t.numRanges++
		return
	}
	c.slot = t.slots[string(c.Key)]
	if c.slot == nil {
		c.slot = &slot{key: c.Key}
		t.slots[string(c.Key)] = c.slot
		if t.ordered != nil {
			t.ordered.ReplaceOrInsert(c.Key, c.slot)
		}
	}
	c.slot.claims = append(c.slot.claims, c)
	if len(t.slots) >= manyClaims {
		t.orderedSlots()
	}
}

func (t *Table) unlink(c *claim) {
	t.account(c.holder, -1, -sizeOf(c.Lock))
	t.unindex(c)
}

func (t *Table) unindex(c *claim) {
	if c.Key == nil {
		t.ranges[c.Mode] = t.ranges[c.Mode].without(c)
		t.numRanges--
		return
	}
	c.slot.claims = slices.DeleteFunc(c.slot.claims, func(o *claim) bool { return o == c })
	if len(c.slot.claims) > 0 {
		return
	}
	delete(t.slots, string(c.Key))
	if len(t.slots) == 0 {
		t.ordered = nil
	} else if t.ordered != nil {
		t.ordered.Delete(c.Key)
	}
}

// NeedsPruning reports whether a released holder had too many claims to remove at
// once. They are in nobody's way, but take memory until Prune has removed them.
func (t *Table) NeedsPruning() bool { return len(t.stale) > 0 }

// Prune removes a bounded number of those claims.
func (t *Table) Prune() {
	if !t.NeedsPruning() {
		return
	}
	claims := t.stale[0]
	n := min(len(claims), manyClaims/8)
	for _, c := range claims[:n] {
		t.unindex(c)
	}
	t.stale[0] = claims[n:]
	if n == len(claims) {
		t.stale = slices.Delete(t.stale, 0, 1)
	}
}
