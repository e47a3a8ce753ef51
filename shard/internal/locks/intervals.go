package locks

import (
	"bytes"
	"cmp"
	"math/rand/v2"

	"github.com/kvd-db/kvd/txn"
)

// interval is a tree of range requests, in which nil is the empty tree. It is a
// treap: ordered by start, and balanced by being a heap of random priorities.
// Each node knows the greatest end below it, so a search skips the subtrees that
// end too early, and takes logarithmic time for each request that it finds.
type interval struct {
	request     *request
	priority    uint64
	left, right *interval
	// end is the greatest End in the subtree. An empty one is no bound.
	end []byte
}

// order sorts range requests by start. The serial number breaks ties.
func (req *request) order(o *request) int {
	return cmp.Or(bytes.Compare(req.Range.Start, o.Range.Start), cmp.Compare(req.serial, o.serial))
}

// with returns the tree with req added. The range of req must not change while it is there.
func (n *interval) with(req *request) *interval {
	before, after := n.split(req)
	leaf := &interval{request: req, priority: rand.Uint64(), end: req.Range.End}
	return before.join(leaf).join(after)
}

// without returns the tree with req, which it must hold, removed.
func (n *interval) without(req *request) *interval {
	switch {
	case n.request == req:
		return n.left.join(n.right)
	case req.order(n.request) < 0:
		n.left = n.left.without(req)
	default:
		n.right = n.right.without(req)
	}
	return n.refresh()
}

// split divides the tree into the requests that come before req, and the rest.
func (n *interval) split(req *request) (before, after *interval) {
	if n == nil {
		return nil, nil
	}
	if n.request.order(req) < 0 {
		n.right, after = n.right.split(req)
		return n.refresh(), after
	}
	before, n.left = n.left.split(req)
	return before, n.refresh()
}

// join returns one tree made of n and of a tree whose requests all come later.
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
	n.end = n.request.Range.End
	if n.left != nil {
		n.end = txn.LaterEnd(n.end, n.left.end)
	}
	if n.right != nil {
		n.end = txn.LaterEnd(n.end, n.right.end)
	}
	return n
}

// touching visits, in order, the requests that overlap r or lie right beside it.
func (n *interval) touching(r txn.Range, visit func(*request)) {
	if n == nil || !txn.EndReaches(n.end, r.Start) {
		return
	}
	n.left.touching(r, visit)
	if !txn.EndReaches(r.End, n.request.Range.Start) {
		return
	}
	if txn.EndReaches(n.request.Range.End, r.Start) {
		visit(n.request)
	}
	n.right.touching(r, visit)
}

// overlapping visits, in order, the requests that share a key with l.
func (n *interval) overlapping(l txn.Lock, visit func(*request)) {
	if l.Key == nil {
		n.touching(l.Range, func(req *request) {
			if req.Range.Overlaps(l.Range) {
				visit(req)
			}
		})
		return
	}
	n.touching(txn.Range{Start: l.Key, End: l.Key}, func(req *request) {
		if req.Range.Contains(l.Key) {
			visit(req)
		}
	})
}
