//go:build unix

package growth

import (
	"slices"

	"github.com/kvd-db/kvd/kv"
)

var one = []byte("1")

func shapes() []shape {
	return slices.Concat(rangeDeletions(), scans(), otherReaders(), ownWrites(), savepoints())
}

func rangeDeletions() []shape {
	return []shape{{
		name: "range deletions and puts", size: 400,
		run: func(s *sample, n int) {
			for i := range n {
				s.must(s.tx.DeleteRange(s.gap(i)))
			}
			s.putAll(4*n, one)
		},
	}, {
		name: "range deletions and adds", size: 400,
		run: func(s *sample, n int) {
			for i := range n {
				s.must(s.tx.DeleteRange(s.gap(i)))
				s.must(s.tx.Add(s.key(i), 1))
			}
		},
	}, {
		name: "overlapping range deletions", size: 200, stored: one,
		run: func(s *sample, n int) {
			for i := range n {
				s.must(s.tx.DeleteRange(s.keys(0, i+1)))
			}
		},
	}, {
		name: "range deletions over conditions", size: 100,
		run: func(s *sample, n int) {
			for i := range n {
				s.must(s.tx.Put(s.key(i), one, kv.IfAbsent()))
				s.must(s.tx.DeleteRange(s.keys(0, n)))
			}
		},
	}, {
		name: "range deletions and a scan", size: 400, stored: one,
		run: func(s *sample, n int) {
			for i := range n {
				s.must(s.tx.DeleteRange(s.gap(i)))
			}
			s.expectRows(n, s.keys(0, n))
		},
	}}
}

// scans lists each shape twice: with locks, and optimistic.
func scans() []shape {
	locking := []shape{{
		name: "separate scans and puts", size: 400,
		run: func(s *sample, n int) {
			for i := range n {
				s.expectRows(0, s.gap(i))
			}
			s.putAll(n, one)
		},
	}, {
		name: "gets and widening scans", size: 400,
		run: func(s *sample, n int) {
			s.getAll(4 * n)
			for i := range n {
				s.expectRows(0, s.keys(0, 4*(i+1)))
			}
			s.putAll(1, one)
		},
	}, {
		name: "taking rows off a queue", size: 50, stored: one,
		run: func(s *sample, n int) {
			for i := range n {
				s.expectRows(1, s.keys(0, n), kv.Limit(1))
				s.must(s.tx.Delete(s.key(i)))
			}
		},
	}, {
		name: "gets and puts", size: 1000, stored: one,
		run: func(s *sample, n int) {
			s.getAll(n)
			s.putAll(n, one)
		},
	}}
	all := slices.Clone(locking)
	for _, sh := range locking {
		sh.name += ", optimistic"
		sh.optimistic = true
		all = append(all, sh)
	}
	return all
}

func otherReaders() []shape {
	return []shape{{
		name: "snapshot scans beside many locks", size: 5000, stored: one, rollback: true,
		run: func(s *sample, n int) {
			s.getAll(n, kv.ForUpdate())
			s.must(s.db.View(s.ctx, func(snapshot *kv.Snapshot) error {
				for i := 0; i < n; i += 20 {
					for _, err := range snapshot.Scan(s.ctx, s.keys(i, n), kv.Limit(1)) {
						s.must(err)
					}
				}
				return nil
			}))
		},
	}}
}

func ownWrites() []shape {
	return []shape{{
		name: "one scan of own writes", size: 10_000, rollback: true,
		run: func(s *sample, n int) {
			s.putAll(n, make([]byte, 100))
			s.expectRows(n, s.keys(0, n))
			s.expectRows(n, s.keys(0, n), kv.Reverse())
		},
	}, {
		name: "short scans of own writes", size: 200,
		run: func(s *sample, n int) {
			s.putAll(n, one)
			for i := range n {
				s.expectRows(1, s.keys(i, n), kv.Limit(1))
			}
		},
	}, {
		name: "scans over own deletes", size: 200,
		run: func(s *sample, n int) {
			for i := range n {
				s.must(s.tx.Delete(s.key(i)))
				s.expectRows(0, s.keys(0, n))
			}
		},
	}, {
		name: "add then get of one key", size: 300,
		run: func(s *sample, n int) {
			for i := range n {
				s.must(s.tx.Add(s.key(0), 1))
				s.expectNumber(i+1, s.key(0))
			}
		},
	}}
}

func savepoints() []shape {
	return []shape{{
		name: "deep nesting", size: 100,
		run: func(s *sample, n int) { nest(s, 1, n) },
	}, {
		name: "inner range deletions", size: 400,
		run: func(s *sample, n int) {
			for i := range n {
				s.must(s.tx.Nested(func(tx *kv.Tx) error { return tx.DeleteRange(s.gap(i)) }))
			}
		},
	}, {
		name: "undone adds", size: 300,
		run: func(s *sample, n int) {
			for i := range n {
				s.must(s.tx.Add(s.key(0), 1))
				s.undone(func() {
					s.must(s.tx.Add(s.key(0), 1))
					s.expectNumber(i+2, s.key(0))
				})
			}
		},
	}}
}

func nest(s *sample, depth, limit int) {
	s.must(s.tx.Nested(func(tx *kv.Tx) error {
		s.must(tx.Put(s.key(depth), one))
		s.expectNumber(1, s.key(depth))
		if depth < limit {
			nest(s, depth+1, limit)
		}
		return nil
	}))
}
