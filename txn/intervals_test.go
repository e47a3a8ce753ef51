package txn

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestATreeOfRangesFindsWhatAListDoes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	var tree *interval
	var list []*claim
	for serial := range uint64(3000) {
		c := &claim{Lock: Lock{Range: randomRange(random)}, serial: serial}
		tree, list = tree.with(c), append(list, c)
		if i := random.IntN(100); i < len(list) {
			tree = tree.without(list[i])
			list = slices.Delete(list, i, i+1)
		}
		keys := randomRange(random)
		lock := Lock{Range: keys}
		if serial%2 == 0 && keys.Start != nil {
			lock, keys.End = Lock{Key: keys.Start}, Next(keys.Start)
		}
		want := slices.DeleteFunc(slices.Clone(list), func(c *claim) bool { return !c.Range.Overlaps(keys) })
		slices.SortFunc(want, (*claim).order)
		var got []*claim
		tree.overlapping(lock, func(c *claim) { got = append(got, c) })
		if !slices.Equal(got, want) {
			t.Fatalf("%v overlaps %v; want %v", lock, got, want)
		}
	}
}
