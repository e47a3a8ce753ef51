package txn

import (
	"math/rand/v2"
	"slices"
	"testing"
)

// Random ranges have bounds of one byte below this, or none.
const numKeys = 60

func randomRange(random *rand.Rand) Range {
	start := random.IntN(numKeys)
	r := Range{Start: []byte{byte(start)}, End: []byte{byte(min(start+1+random.IntN(4), numKeys))}}
	switch random.IntN(40) {
	case 0:
		r.Start = nil
	case 1:
		r.End = nil
	}
	return r
}

func TestARangeSetHoldsWhatWasAdded(t *testing.T) {
	for seed := range uint64(100) {
		random := rand.New(rand.NewPCG(seed, 0))
		var set RangeSet
		var added []Range
		for range 30 {
			before := set.Clone()
			r := randomRange(random)
			set.Add(r)
			checkRangeSet(t, before, added)
			added = append(added, r)
			checkRangeSet(t, set, added)
			checkLeading(t, set, Query{Range: randomRange(random), Reverse: random.IntN(2) == 0})
			probe := randomRange(random)
			if want := slices.ContainsFunc(added, probe.Overlaps); set.Overlaps(probe) != want {
				t.Fatalf("after adding %v, Overlaps(%v) is %t", added, probe, !want)
			}
		}
	}
}

func checkRangeSet(t *testing.T, set RangeSet, added []Range) {
	t.Helper()
	for k := range byte(numKeys + 1) {
		key := []byte{k}
		want := slices.ContainsFunc(added, func(r Range) bool { return r.Contains(key) })
		if set.Contains(key) != want {
			t.Fatalf("after adding %v, Contains(%v) is %t", added, key, !want)
		}
	}
	all := slices.Collect(set.All())
	for i := 1; i < len(all); i++ {
		if EndReaches(all[i-1].End, all[i].Start) {
			t.Fatalf("%v and %v were not joined", all[i-1], all[i])
		}
	}
}

func checkLeading(t *testing.T, set RangeSet, q Query) {
	t.Helper()
	var want *Range
	for r := range set.All() {
		part := r.Intersect(q.Range)
		leads := slices.Equal(part.Start, q.Range.Start)
		if q.Reverse {
			leads = slices.Equal(part.End, q.Range.End)
		}
		if leads && !part.Empty() {
			want = &part
		}
	}
	got, found := set.Leading(q)
	if found != (want != nil) || found && (!got.Covers(*want) || !want.Covers(got)) {
		t.Fatalf("the leading part of %+v is %v, %t; want %v", q, got, found, want)
	}
}
