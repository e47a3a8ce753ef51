package txn

import (
	"errors"
	"math"
	"slices"
	"testing"
)

func TestEvaluate(t *testing.T) {
	const fails = "fails"
	missing := Value{}
	has := func(text string) Value { return Value{Found: true, Data: []byte(text)} }
	put := func(g Conditions) Write { return Write{Op: Put, Value: []byte("new"), Conditions: &g} }
	for i, test := range []struct {
		before Value
		write  Write
		want   string
	}{
		{missing, put(Conditions{Absent: true}), "new"},
		{has(""), put(Conditions{Absent: true}), fails},
		{has(""), put(Conditions{Exists: true}), "new"},
		{missing, put(Conditions{Exists: true}), fails},
		{has(""), put(Conditions{Equal: true}), "new"},
		{missing, put(Conditions{Equal: true}), fails},
		{has("a"), put(Conditions{Equal: true, Value: []byte("b")}), fails},
		{missing, Write{Op: Add, Delta: math.MinInt64}, "-9223372036854775808"},
		{has("-1"), Write{Op: Add, Delta: math.MinInt64}, fails},
		{has("0"), Write{Op: Add, Delta: math.MaxInt64}, "9223372036854775807"},
		{has("1"), Write{Op: Add, Delta: math.MaxInt64}, fails},
		{has("9223372036854775808"), Write{Op: Add, Delta: -1}, fails},
		{has("-007"), Write{Op: Add}, "-7"},
		{has(""), Write{Op: Add}, fails},
		{has("1\n"), Write{Op: Add}, fails},
		{has("0x1"), Write{Op: Add}, fails},
		{has("5"), Write{Op: Add, Delta: -5, Conditions: &Conditions{Min: new(int64(0))}}, "0"},
		{has("5"), Write{Op: Add, Delta: -6, Conditions: &Conditions{Min: new(int64(0))}}, fails},
	} {
		test.write.Key = []byte("k")
		after, err := test.write.Evaluate(test.before)
		got := string(after.Data)
		if errors.Is(err, ConditionFailed) && string(AsError(err).Key) == "k" {
			got = fails
		}
		if got != test.want {
			t.Errorf("case %d: got %q, %v; want %q", i, got, err, test.want)
		}
	}
}

func TestAChunkNeverEndsInsideAChain(t *testing.T) {
	large := func(key string) Write { return Write{Op: Put, Key: []byte(key), Value: make([]byte, ChunkBytes/3)} }
	chain := slices.Repeat([]Write{large("b")}, 4)
	if head, rest := ChunkChains(slices.Concat([]Write{large("a")}, chain, []Write{large("c")})); len(head) != 5 || len(rest) != 1 {
		t.Errorf("cut into %d and %d writes; want 5 and 1", len(head), len(rest))
	}
	for _, op := range []Op{Unchanged, DeleteRange} {
		if n := Chain(append([]Write{{Op: op, Key: []byte("b")}}, chain...)); n != 1 {
			t.Errorf("operation %d starts a chain of %d", op, n)
		}
	}
}

func TestEveryStoredOperationHasItsKind(t *testing.T) {
	kinds := map[Op]OpKind{
		1: KindChange, 2: KindChange, 3: KindChange, 4: KindChange,
		5: KindRead, 6: KindRead,
		7: KindSavepoint, 8: KindSavepoint, 9: KindSavepoint,
	}
	for n := range math.MaxUint8 + 1 {
		if op := Op(n); op.Kind() != kinds[op] {
			t.Errorf("operation %d is of kind %d, want %d", op, op.Kind(), kinds[op])
		}
	}
}
