package locks

import (
	"bytes"
	"slices"

	"github.com/RaduBerinde/btreemap"

	"github.com/kvd-db/kvd/txn"
)

// This file is the lock table's indexes: a map of the locked keys, and a tree of
// the locked ranges for each mode. Waiting requests are in them too.

// manyRequests is the most requests that the table sorts, or removes, in one go. Its user
// holds a mutex meanwhile, which every other transaction needs.
const manyRequests = 1 << 15

// request is a lock that a holder has asked for. It has been granted, unless it is
// the holder's waiting request.
type request struct {
	txn.Lock
	holder *Holder
	slot   *slot  // nil for a range
	serial uint64 // orders ranges that have the same start
	place  int    // its index in holder.granted
}

// slot is the requests on one key.
type slot struct {
	key      []byte
	requests []*request
}

// keep adds a granted request to the holder's list.
func (h *Holder) keep(req *request) {
	req.place = len(h.granted)
	h.granted = append(h.granted, req)
	if req.Key == nil {
		h.ranges++
	}
}

// forgetRange takes a range request off the holder's list.
func (h *Holder) forgetRange(req *request) {
	last := h.granted[len(h.granted)-1]
	last.place = req.place
	h.granted[req.place] = last
	h.granted = h.granted[:len(h.granted)-1]
	h.ranges--
}

// holds reports whether one request of h is as wide and as strong as l.
func (t *Table) holds(h *Holder, l txn.Lock) bool {
	if l.Key == nil {
		// An empty range is never stored: coalesce would take its bounds for real ones.
		return l.Range.Empty() || t.holdsRange(h, l.Mode, l.Range)
	}
	mine := func(req *request) bool { return req.holder == h && req.Mode >= l.Mode }
	if s := t.slots[string(l.Key)]; s != nil && slices.ContainsFunc(s.requests, mine) {
		return true
	}
	return h.ranges > 0 && t.holdsRange(h, l.Mode, txn.Range{Start: l.Key, End: txn.Next(l.Key)})
}

func (t *Table) holdsRange(h *Holder, mode txn.Mode, keys txn.Range) (held bool) {
	first := txn.Range{Start: keys.Start, End: txn.Next(keys.Start)}
	for _, tree := range t.ranges[mode:] {
		tree.touching(first, func(req *request) {
			held = held || req.holder == h && req.Range.Covers(keys)
		})
	}
	return held
}

// neighbours returns, in order, the other ranges of req's holder and mode that
// overlap or touch it.
func (t *Table) neighbours(req *request) (found []*request) {
	if req.holder.ranges == 0 {
		return nil
	}
	t.ranges[req.Mode].touching(req.Range, func(o *request) {
		if o != req && o.holder == req.holder {
			found = append(found, o)
		}
	})
	return found
}

// coalesce widens a granted range over its neighbours, and drops those. A long
// scan thus costs one lock, and not one for each page.
func (t *Table) coalesce(req *request) {
	neighbours := t.neighbours(req)
	if len(neighbours) == 0 {
		return
	}
	t.unlink(req)
	for _, o := range neighbours {
		t.unlink(o)
		req.holder.forgetRange(o)
		req.Range = req.Range.Hull(o.Range)
	}
	t.link(req)
}

// obstacles visits the requests of other holders that conflict with a waiting request.
// It skips the ranges that the waiter already holds in the same mode: no conflicting
// request can be granted there, and an older waiter would have wounded this one.
func (t *Table) obstacles(want *request, visit func(*request)) {
	others := func(req *request) {
		if req.holder != want.holder {
			visit(req)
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

// conflicting visits the requests that share a key with l, and whose mode excludes
// its mode. It leaves out those that only wait to be pruned.
func (t *Table) conflicting(l txn.Lock, visit func(*request)) {
	visitLive := func(req *request) {
		if req.holder.Phase != Released {
			visit(req)
		}
	}
	t.ranges[txn.Exclusive].overlapping(l, visitLive)
	if l.Mode == txn.Exclusive {
		t.ranges[txn.Shared].overlapping(l, visitLive)
	}
	visitSlot := func(s *slot) {
		for _, req := range s.requests {
			if l.Mode == txn.Exclusive || req.Mode == txn.Exclusive {
				visitLive(req)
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

func (t *Table) link(req *request) {
	t.account(req.holder, 1, sizeOf(req.Lock))
	if req.Key == nil {
		t.serial++
		req.serial = t.serial
		t.ranges[req.Mode] = t.ranges[req.Mode].with(req)
		t.numRanges++
		return
	}
	req.slot = t.slots[string(req.Key)]
	if req.slot == nil {
		req.slot = &slot{key: req.Key}
		t.slots[string(req.Key)] = req.slot
		if t.ordered != nil {
			t.ordered.ReplaceOrInsert(req.Key, req.slot)
		}
	}
	req.slot.requests = append(req.slot.requests, req)
	if len(t.slots) >= manyRequests {
		t.orderedSlots()
	}
}

func (t *Table) unlink(req *request) {
	t.account(req.holder, -1, -sizeOf(req.Lock))
	t.unindex(req)
}

func (t *Table) unindex(req *request) {
	if req.Key == nil {
		t.ranges[req.Mode] = t.ranges[req.Mode].without(req)
		t.numRanges--
		return
	}
	req.slot.requests = slices.DeleteFunc(req.slot.requests, func(o *request) bool { return o == req })
	if len(req.slot.requests) > 0 {
		return
	}
	delete(t.slots, string(req.Key))
	if len(t.slots) == 0 {
		t.ordered = nil
	} else if t.ordered != nil {
		t.ordered.Delete(req.Key)
	}
}

// NeedsPruning reports whether a released holder had too many requests to remove at
// once. They are in nobody's way, but take memory until Prune has removed them.
func (t *Table) NeedsPruning() bool { return len(t.stale) > 0 }

// Prune removes a bounded number of the requests that released holders have left.
func (t *Table) Prune() {
	if !t.NeedsPruning() {
		return
	}
	requests := t.stale[0]
	n := min(len(requests), manyRequests/8)
	for _, req := range requests[:n] {
		t.unindex(req)
	}
	t.stale[0] = requests[n:]
	if n == len(requests) {
		t.stale = slices.Delete(t.stale, 0, 1)
	}
}
