package elle

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/kvd-db/kvd/test/jepsen/history"
)

const x, y, z Key = 1, 2, 3

func a(key Key, e Element) Step      { return Step{Key: key, Append: e} }
func r(key Key, saw ...Element) Step { return Step{Key: key, Read: saw} }

func op(outcome history.Outcome, steps Txn) history.Op {
	return history.Op{Outcome: outcome, F: "txn", Output: steps}
}
func ok(steps ...Step) history.Op   { return op(history.OK, steps) }
func fail(steps ...Step) history.Op { return op(history.Fail, steps) }
func info(steps ...Step) history.Op { return op(history.Info, steps) }

// together makes the operations concurrent.
func together(ops ...history.Op) []history.Op {
	for i := range ops {
		ops[i].Invoked, ops[i].Completed = history.Index(i), history.Index(len(ops)+i)
	}
	return ops
}

// inTurn makes each operation begin after the one before it has ended.
func inTurn(ops ...history.Op) []history.Op {
	for i := range ops {
		ops[i].Invoked, ops[i].Completed = history.Index(2*i), history.Index(2*i+1)
	}
	return ops
}

func kinds(found history.Anomalies) string {
	var names []string
	for _, anomaly := range found {
		names = append(names, anomaly.Kind)
	}
	slices.Sort(names)
	return strings.Join(slices.Compact(names), " ")
}

func TestHistories(t *testing.T) {
	for _, test := range []struct {
		name, want string
		ops        []history.Op
	}{
		{"empty", "", nil},
		{"serial", "", inTurn(ok(r(x), a(x, 1), r(x, 1), a(x, 2)), ok(r(x, 1, 2), a(y, 1)), ok(r(y, 1)))},
		{"concurrent, in the other order", "", together(ok(a(x, 1)), ok(r(x)), ok(r(x, 1)))},
		{"an unknown append lands late", "", inTurn(info(a(x, 1)), ok(r(x)), ok(r(x, 1)))},
		{"an unknown append never lands", "", inTurn(info(a(x, 1)), ok(r(x)))},
		{"reads that did not commit", "", inTurn(ok(a(x, 1)), fail(r(x, 7)), info(r(x)))},
		{"write cycle", "G0", together(ok(a(x, 1), a(y, 1)), ok(a(x, 2), a(y, 2)), ok(r(x, 1, 2), r(y, 2, 1)))},
		{"interleaved appends", "G0", together(ok(a(x, 1), a(x, 3)), ok(a(x, 2)), ok(r(x, 1, 2, 3)))},
		{"aborted read", "G1a", inTurn(fail(a(x, 1)), ok(r(x, 1)))},
		{"intermediate read", "G-single G1b", together(ok(a(x, 1), a(x, 2)), ok(r(x, 1)))},
		{"circular flow", "G1c", together(ok(a(x, 1), r(y, 1)), ok(a(y, 1), r(x, 1)))},
		{"read skew", "G-single", together(ok(a(x, 1), a(y, 1)), ok(r(x), r(y, 1)), ok(r(x, 1)))},
		{"read skew over an append that nobody read", "G-single", together(ok(a(x, 1), a(y, 1)), ok(r(x), r(y, 1)))},
		{"half of an unknown", "G-single", together(info(a(x, 1), a(y, 1)), ok(r(x), r(y, 1)), ok(r(x, 1)))},
		{"half of an unknown, for good", "G-single", inTurn(info(a(x, 1), a(y, 1)), ok(r(x), r(y, 1)))},
		{"lost update", "G-single", together(ok(r(x), a(x, 1)), ok(r(x), a(x, 2)), ok(r(x, 1, 2)))},
		{"write skew", "G2", together(ok(r(x), a(y, 1)), ok(r(y), a(x, 1)))},
		{"long fork", "G2", together(ok(a(x, 1)), ok(a(y, 1)), ok(r(x, 1), r(y)), ok(r(x), r(y, 1)))},
		{"lost append", "lost-append", inTurn(ok(a(x, 1)), ok(a(x, 2)), ok(r(x, 2)))},
		{"doubled append", "doubled-append", inTurn(ok(a(x, 1)), ok(r(x, 1, 1)))},
		{"invented element", "phantom-element", inTurn(ok(r(x, 1)))},
		{"two orders", "incompatible-order", together(ok(a(x, 1)), ok(a(x, 2)), ok(r(x, 1, 2)), ok(r(x, 2, 1)))},
		{"first append dropped", "incompatible-order", together(ok(a(x, 1), a(x, 2)), ok(r(x, 2)))},
		{"own append missed", "internal", inTurn(ok(a(x, 1), r(x)))},
		{"own append foreseen", "internal", inTurn(ok(r(x, 1), a(x, 1)))},
		{"unrepeatable read", "G-single internal", together(ok(r(x), r(x, 1)), ok(a(x, 1)))},
		{"stale read", "G-single-realtime", inTurn(ok(a(x, 1)), ok(a(z, 1)), ok(r(x)), ok(r(x, 1)))},
		{"an unknown append comes and goes", "G-single-realtime", inTurn(info(a(x, 1)), ok(r(x, 1)), ok(r(x)))},
		{"read of the future", "G1c-realtime", inTurn(ok(r(x, 1)), ok(a(x, 1)))},
		{"appends out of order", "G0-realtime", inTurn(ok(a(x, 1)), ok(a(x, 2)), ok(r(x, 2, 1)))},
		{"one value, two writers", "malformed-history", inTurn(ok(a(x, 1)), ok(a(x, 1)))},
	} {
		if found := Check(test.ops); kinds(found) != test.want {
			t.Errorf("%s: got %v; want %q", test.name, found, test.want)
		}
	}
}

func TestTheShortestCycleIsExplained(t *testing.T) {
	// T0, T1 and T2 form a cycle too, which T1 and T2 cut short.
	found := Check(together(ok(a(x, 1), r(z, 1)), ok(r(x, 1), a(y, 1), a(4, 1)), ok(r(y), r(4, 1), a(z, 1))))
	want := `No serial order fits these 2 transactions:
  T1 (ok txn [[:r 1 [1]] [:append 2 1] [:append 4 1]], begun at 0.000s)
  T2 (ok txn [[:r 2 nil] [:r 4 [1]] [:append 3 1]], begun at 0.000s)
1. T1 comes before T2, because T2 read the 1 that T1 appended to key 4.
2. T2 comes before T1, because T2 read key 2 without the 1 that T1 appended.
So T1 comes before itself.`
	if len(found) != 2 || found[0].Kind != "G1c" || found[1].Explanation != want {
		t.Errorf("got %v", found)
	}
}

// serial runs n random transactions in order, each overlapping its neighbours.
func serial(rng *rand.Rand, n, keys int) []history.Op {
	lists, ops := map[Key][]Element{}, make([]history.Op, n)
	for i := range ops {
		txn := make(Txn, 1+rng.IntN(4))
		for j := range txn {
			key := Key(i/150*keys + rng.IntN(keys))
			txn[j] = r(key, lists[key]...)
			if rng.IntN(2) == 0 {
				txn[j] = a(key, Element(len(lists[key])+1))
				lists[key] = append(lists[key], txn[j].Append)
			}
		}
		ops[i] = ok(txn...)
		ops[i].Invoked, ops[i].Completed = history.Index(2*i), history.Index(2*(i+rng.IntN(8))+1)
		if rng.IntN(10) == 0 {
			ops[i].Outcome = history.Info
		}
	}
	return ops
}

// explainable tries every order of ops that real time allows, with and without
// each unknown one.
func explainable(ops []history.Op, lists [3][]Element) bool {
	if !slices.ContainsFunc(ops, func(op history.Op) bool { return op.Outcome == history.OK }) {
		return true
	}
	for i, op := range ops {
		after := lists
		legal := !slices.ContainsFunc(ops, func(o history.Op) bool { return o.Outcome == history.OK && o.Completed < op.Invoked })
		for _, step := range op.Output.(Txn) {
			if step.Append != 0 {
				after[step.Key] = append(slices.Clip(after[step.Key]), step.Append)
			} else if op.Outcome == history.OK {
				legal = legal && slices.Equal(step.Read, after[step.Key])
			}
		}
		if legal && explainable(slices.Delete(slices.Clone(ops), i, i+1), after) {
			return true
		}
	}
	return false
}

func TestAgreesWithExhaustiveSearch(t *testing.T) {
	verdicts := map[bool]int{}
	for seed := range uint64(10000) {
		rng := rand.New(rand.NewPCG(seed, 0))
		ops := serial(rng, 5, 3)
		for range 3 {
			txn := ops[rng.IntN(len(ops))].Output.(Txn)
			if step := &txn[rng.IntN(len(txn))]; len(step.Read) > 0 {
				drop := rng.IntN(len(step.Read))
				step.Read = slices.Delete(slices.Clone(step.Read), drop, drop+1)
			}
		}
		found, valid := Check(ops), explainable(ops, [3][]Element{})
		verdicts[valid]++
		if valid != (len(found) == 0) {
			t.Fatalf("seed %d: valid is %v, but got %v for %v", seed, valid, found, ops)
		}
	}
	if verdicts[true] < 1000 || verdicts[false] < 1000 {
		t.Errorf("the histories are one-sided: %v", verdicts)
	}
}

func TestOneStaleReadAcrossALongHistory(t *testing.T) {
	ops := serial(rand.New(rand.NewPCG(1, 0)), 20000, 8)
	if found := Check(ops); len(found) != 0 {
		t.Fatal(found)
	}
	stale := ok(r(0))
	stale.Invoked, stale.Completed = 1<<20, 1<<20+1
	found := Check(append(ops, stale))
	i := slices.IndexFunc(found, func(a history.Anomaly) bool { return a.Kind == "G-single-realtime" })
	if i < 0 || !strings.Contains(found[i].Explanation, "T1048576 read key 0 without") {
		t.Errorf("got %v", found)
	}
}

func BenchmarkMillionTransactions(b *testing.B) {
	ops := serial(rand.New(rand.NewPCG(1, 0)), 1_000_000, 8)
	b.ReportAllocs()
	for b.Loop() {
		if found := Check(ops); len(found) != 0 {
			b.Fatal(found)
		}
	}
}
