package elle

import (
	"fmt"
	"slices"

	"github.com/kvd-db/kvd/test/jepsen/history"
)

// Key names a list.
type Key int32

// Element is a member of a list. It is positive.
type Element int32

// Step is an append or, if Append is zero, a read.
type Step struct {
	Key    Key
	Append Element
	Read   []Element
}

// Txn is the value of an operation.
type Txn []Step

// Wrote reports whether the transaction appends.
func (t Txn) Wrote() bool {
	return slices.ContainsFunc(t, func(s Step) bool { return s.Append != 0 })
}

// AppendEDN implements history.Value.
func (t Txn) AppendEDN(b []byte) []byte {
	b = append(b, '[')
	for i, step := range t {
		if i > 0 {
			b = append(b, ' ')
		}
		switch {
		case step.Append != 0:
			b = fmt.Appendf(b, "[:append %d %d]", step.Key, step.Append)
		case len(step.Read) == 0:
			b = fmt.Appendf(b, "[:r %d nil]", step.Key)
		default:
			b = append(history.AppendInts(fmt.Appendf(b, "[:r %d ", step.Key), step.Read), ']')
		}
	}
	return append(b, ']')
}

// Check returns the anomalies of ops, which must be in the order of their
// invocation and have a Txn as each Output. The reads of an operation count
// only if it is OK, and the appends of an Info only if someone read them.
func Check(ops []history.Op) history.Anomalies {
	c := checker{ops: ops, graph: newGraph(ops), byKey: map[Key]*list{}}
	c.collect()
	for _, l := range c.lists {
		c.checkList(l)
	}
	c.graph.explainCycles(&c.found)
	return c.found
}
