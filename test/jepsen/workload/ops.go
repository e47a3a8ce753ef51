package workload

import (
	"iter"

	"github.com/kvd-db/kvd/test/jepsen/history"
)

// outputs yields the operations whose output is a V.
func outputs[V value](ops []history.Op) iter.Seq2[*history.Op, V] {
	return func(yield func(*history.Op, V) bool) {
		for i := range ops {
			if output, ok := ops[i].Output.(V); ok && !yield(&ops[i], output) {
				return
			}
		}
	}
}

// committed yields those of outputs that succeeded.
func committed[V value](ops []history.Op) iter.Seq2[*history.Op, V] {
	return func(yield func(*history.Op, V) bool) {
		for op, output := range outputs[V](ops) {
			if op.Outcome == history.OK && !yield(op, output) {
				return
			}
		}
	}
}
