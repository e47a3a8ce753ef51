package txn

import (
	"math"
	"math/big"
	"math/rand/v2"
	"testing"
)

func TestASumOverflowsIfAnyOfItsAddsWould(t *testing.T) {
	numbers := []int64{math.MinInt64, math.MinInt64 + 1, math.MinInt64 / 2, -2, -1, 0, 1, 2, math.MaxInt64 / 2, math.MaxInt64 - 1, math.MaxInt64}
	random := rand.New(rand.NewPCG(1, 0))
	for range 5000 {
		steps := []int64{numbers[random.IntN(len(numbers))]}
		want := big.NewInt(steps[0])
		fits := true
		var sum Sum
		for range 6 {
			delta := numbers[random.IntN(len(numbers))]
			steps = append(steps, delta)
			sum = sum.Plus(delta)
			want.Add(want, big.NewInt(delta))
			fits = fits && want.IsInt64()
			got, err := sum.Evaluate([]byte("k"), numberValue(steps[0]))
			if fits != (err == nil) || fits && string(got.Data) != want.String() {
				t.Fatalf("the sum of %v is %q, %v", steps, got.Data, err)
			}
		}
	}
}
