package txn

import (
	"bytes"
	"iter"

	"github.com/RaduBerinde/btreemap"
)

//msgp:ignore RangeSet

// treeDegree is half the number of children of a full B-tree node.
const treeDegree = 16

// NewKeyMap returns an empty map that keeps its keys in order.
func NewKeyMap[V any]() *btreemap.BTreeMap[[]byte, V] {
	// Most maps are small and short-lived, so a list of free nodes would only cost.
	return btreemap.NewWithFreeList(treeDegree, bytes.Compare, btreemap.NewFreeList[[]byte, V](0))
}

// Bounds returns the range as the bounds of an iteration over a key map.
func (r Range) Bounds() (btreemap.LowerBound[[]byte], btreemap.UpperBound[[]byte]) {
	if len(r.End) == 0 {
		return btreemap.GE(r.Start), btreemap.Max[[]byte]()
	}
	return btreemap.GE(r.Start), btreemap.LT(r.End)
}

// RangeSet is a set of keys, kept as ranges that neither overlap nor touch.
// The zero value is empty. Each operation takes logarithmic time.
type RangeSet struct {
	ends *btreemap.BTreeMap[[]byte, []byte] // by start; nil until needed
}

// Len counts the separate ranges.
func (s RangeSet) Len() int {
	if s.ends == nil {
		return 0
	}
	return s.ends.Len()
}

// Clone returns a copy that shares memory with s until either changes.
func (s RangeSet) Clone() RangeSet {
	if s.ends != nil {
		s.ends = s.ends.Clone()
	}
	return s
}

// All yields the separate ranges in order.
func (s RangeSet) All() iter.Seq[Range] {
	return func(yield func(Range) bool) {
		if s.ends == nil {
			return
		}
		for start, end := range s.ends.Ascend(Range{}.Bounds()) {
			if !yield(Range{Start: start, End: end}) {
				return
			}
		}
	}
}

// Add adds the keys of r, and joins the ranges that it overlaps or touches.
func (s *RangeSet) Add(r Range) {
	if r.Empty() {
		return
	}
	if s.ends == nil {
		s.ends = NewKeyMap[[]byte]()
	}
	reach := btreemap.Max[[]byte]()
	if len(r.End) > 0 {
		reach = btreemap.LE(r.End)
	}
	for {
		last, found := s.floor(reach)
		if !found || !EndReaches(last.End, r.Start) {
			break
		}
		s.ends.Delete(last.Start)
		r = r.Hull(last)
	}
	s.ends.ReplaceOrInsert(r.Start, r.End)
}

// Contains reports whether key is in the set.
func (s RangeSet) Contains(key []byte) bool {
	r, found := s.floor(btreemap.LE(key))
	return found && BeforeEnd(key, r.End)
}

// Overlaps reports whether some key of r is in the set.
func (s RangeSet) Overlaps(r Range) bool {
	_, end := r.Bounds()
	last, found := s.floor(end)
	return found && last.Overlaps(r)
}

// Leading returns the part of the query's range that the query would scan
// before it left the set, and whether there is any.
func (s RangeSet) Leading(q Query) (Range, bool) {
	if q.Reverse {
		_, end := q.Range.Bounds()
		r, found := s.floor(end)
		r = r.Intersect(q.Range)
		return r, found && bytes.Equal(r.End, q.Range.End)
	}
	r, found := s.floor(btreemap.LE(q.Range.Start))
	return r.Intersect(q.Range), found && BeforeEnd(q.Range.Start, r.End)
}

// floor returns the last range whose start is within the bound.
func (s RangeSet) floor(bound btreemap.UpperBound[[]byte]) (r Range, found bool) {
	if s.ends != nil {
		s.ends.DescendFunc(bound, btreemap.Min[[]byte](), func(start, end []byte) bool {
			r, found = Range{Start: start, End: end}, true
			return false
		})
	}
	return r, found
}
