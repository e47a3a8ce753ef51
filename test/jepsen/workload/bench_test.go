package workload

import (
	"testing"

	"github.com/kvd-db/kvd/test/jepsen/history"
)

// BenchmarkMillionOperations checks valid histories in which each operation
// overlaps the next four.
func BenchmarkMillionOperations(b *testing.B) {
	upTo := func(start, end int) (rows []int) {
		for r := start; r < end; r++ {
			rows = append(rows, r)
		}
		return rows
	}
	for _, test := range []struct {
		name  string
		model model
		nth   func(n int) value
	}{
		{"bank", bank{}, func(int) value { return balances(1, 199) }},
		{"counter", counters{}, func(n int) value { return raise(n) }},
		{"register", &registers{}, func(n int) value {
			return access{key: n / 50, blind: n%2 == 0, read: n, write: n + 1}
		}},
		{"inserts", &inserts{}, func(n int) value {
			end := n - n/3
			start := max(0, end-scanWidth)
			if n%3 == 2 {
				return window{start, end, upTo(start, end)}
			}
			return row(end)
		}},
		{"skew", &skew{}, func(n int) value {
			start := n / groupCapacity * groupWidth
			return booking{start + n%groupCapacity, upTo(start, start+n%groupCapacity)}
		}},
	} {
		b.Run(test.name, func(b *testing.B) {
			ops := make([]history.Op, 1_000_000)
			for n := range ops {
				ops[n] = ok(test.nth(n))
				ops[n].Invoked, ops[n].Completed = history.Index(2*n), history.Index(2*n+9)
			}
			b.ReportAllocs()
			for b.Loop() {
				if found := test.model.check(ops); len(found) != 0 {
					b.Fatal(found)
				}
			}
		})
	}
}
