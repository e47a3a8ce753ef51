package locks

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/kvd-db/kvd/txn"
)

func TestATreeOfRangesFindsWhatAListDoes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	var tree *interval
	var list []*request
	for serial := range uint64(3000) {
		req := &request{Lock: txn.Lock{Range: randomRange(random)}, serial: serial}
		tree = tree.with(req)
		list = append(list, req)
		if i := random.IntN(100); i < len(list) {
			tree = tree.without(list[i])
			list = slices.Delete(list, i, i+1)
		}
		keys := randomRange(random)
		lock := txn.Lock{Range: keys}
		if serial%2 == 0 && keys.Start != nil {
			lock = txn.Lock{Key: keys.Start}
			keys.End = txn.Next(keys.Start)
		}
		want := slices.DeleteFunc(slices.Clone(list), func(req *request) bool { return !req.Range.Overlaps(keys) })
		slices.SortFunc(want, (*request).order)
		var got []*request
		tree.overlapping(lock, func(req *request) { got = append(got, req) })
		if !slices.Equal(got, want) {
			t.Fatalf("%v overlaps %v; want %v", lock, got, want)
		}
	}
}

// randomRange returns a few one-byte keys. Now and then it has no start, or no end.
func randomRange(random *rand.Rand) txn.Range {
	start := byte(random.IntN(60))
	r := txn.Range{Start: []byte{start}, End: []byte{start + 1 + byte(random.IntN(4))}}
	if random.IntN(40) == 0 {
		r.Start = nil
	}
	if random.IntN(40) == 0 {
		r.End = nil
	}
	return r
}
