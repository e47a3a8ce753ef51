package locks

import (
	"bytes"
	"cmp"
	"math/rand/v2"

	"github.com/kvd-db/kvd/txn"
)

// interval is a tree of range claims, in which nil is the empty tree. It is a
// treap: ordered by start, and balanced by being a heap of random priorities.
// Each node knows the greatest end below it, so a search skips the subtrees that
// end too early, and takes logarithmic time for each claim that it finds.
type interval struct {
	claim       *claim
	priority    uint64
	left, right *interval
	// end is the greatest End in the subtree. An empty one is no bound.
	end []byte
}

// order sorts range claims by start. The serial number parts equal ones.
func (c *claim) order(o *claim) int {
	return cmp.Or(bytes.Compare(c.Range.Start, o.Range.Start), cmp.Compare(c.serial, o.serial))
}

// with returns the tree with c added. The range of c must not change while it is there.
func (n *interval) with(c *claim) *interval {
	before, after := n.split(c)
	leaf := &interval{claim: c, priority: rand.Uint64(), end: c.Range.End}
	return before.join(leaf).join(after)
}

// without returns the tree with c, which it must hold, removed.
func (n *interval) without(c *claim) *interval {
	switch {
	case n.claim == c:
		return n.left.join(n.right)
	case c.order(n.claim) < 0:
		n.left = n.left.without(c)
	default:
		n.right = n.right.without(c)
	}
	return n.refresh()
}

// split parts the tree into the claims that come before c, and the rest.
func (n *interval) split(c *claim) (before, after *interval) {
	if n == nil {
		return nil, nil
	}
	if n.claim.order(c) < 0 {
		n.right, after = n.right.split(c)
		return n.refresh(), after
	}
	before, n.left = n.left.split(c)
	return before, n.refresh()
}

// join returns one tree made of n and of a tree whose claims all come later.
func (n *interval) join(after *interval) *interval {
	if n == nil || after == nil {
		return cmp.Or(n, after)
	}
	if n.priority > after.priority {
		n.right = n.right.join(after)
		return n.refresh()
	}
	after.left = n.join(after.left)
	return after.refresh()
}

// refresh works out end again after a child has changed.
func (n *interval) refresh() *interval {
	n.end = n.claim.Range.End
	if n.left != nil {
		n.end = txn.LaterEnd(n.end, n.left.end)
	}
	if n.right != nil {
		n.end = txn.LaterEnd(n.end, n.right.end)
	}
	return n
}

// touching visits, in order, the claims that overlap r or lie right beside it.
func (n *interval) touching(r txn.Range, visit func(*claim)) {
	if n == nil || !txn.EndReaches(n.end, r.Start) {
		return
	}
	n.left.touching(r, visit)
	if !txn.EndReaches(r.End, n.claim.Range.Start) {
		return
	}
	if txn.EndReaches(n.claim.Range.End, r.Start) {
		visit(n.claim)
	}
	n.right.touching(r, visit)
}

// overlapping visits, in order, the claims that share a key with l.
func (n *interval) overlapping(l txn.Lock, visit func(*claim)) {
	if l.Key == nil {
		n.touching(l.Range, func(c *claim) {
			if c.Range.Overlaps(l.Range) {
				visit(c)
			}
		})
		return
	}
	n.touching(txn.Range{Start: l.Key, End: l.Key}, func(c *claim) {
		if c.Range.Contains(l.Key) {
			visit(c)
		}
	})
}
