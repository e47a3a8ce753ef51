package elle

import (
	"maps"
	"slices"

	"github.com/kvd-db/kvd/test/jepsen/history"
)

type write struct {
	by       node
	previous Element // the same transaction's append before this one, if any
	final    bool    // it made no later append to the key
}

type read struct {
	by    node
	saw   []Element
	found int // how much of saw was there before the reader's own appends
}

// list is everything that was done to one key.
type list struct {
	key    Key
	writes map[Element]write
	reads  []read // of OK transactions, in the order of their invocation
}

func (l *list) longest() (longest read) {
	for _, r := range l.reads {
		if len(r.saw) > len(longest.saw) {
			longest = r
		}
	}
	return longest
}

type checker struct {
	ops   []history.Op
	graph *graph
	byKey map[Key]*list
	lists []*list
	took  []bool // by node: it committed, or one of its appends was read
	found history.Anomalies
}

func (c *checker) list(key Key) *list {
	l := c.byKey[key]
	if l == nil {
		l = &list{key: key, writes: map[Element]write{}}
		c.byKey[key] = l
		c.lists = append(c.lists, l)
	}
	return l
}

func (c *checker) collect() {
	for i := range c.ops {
		txn := c.ops[i].Output.(Txn)
		for at, step := range txn {
			if step.Append != 0 {
				c.collectWrite(node(i), step, appends(txn[:at], step.Key), appends(txn[at+1:], step.Key))
			} else if c.ops[i].Outcome == history.OK {
				c.collectRead(node(i), txn, at)
			}
		}
		c.took = append(c.took, c.ops[i].Outcome == history.OK)
	}
	for _, l := range c.lists {
		for _, e := range l.longest().saw {
			if w, ok := l.writes[e]; ok && c.ops[w.by].Outcome == history.Info {
				c.took[w.by] = true
			}
		}
	}
}

func appends(steps Txn, key Key) (elements []Element) {
	for _, step := range steps {
		if step.Key == key && step.Append != 0 {
			elements = append(elements, step.Append)
		}
	}
	return elements
}

func (c *checker) collectWrite(by node, step Step, before, after []Element) {
	l := c.list(step.Key)
	w := write{by: by, final: len(after) == 0}
	if len(before) > 0 {
		w.previous = before[len(before)-1]
	}
	if other, ok := l.writes[step.Append]; ok {
		c.found.Addf("malformed-history", "%v and %v both append %d to key %d.", c.ops[other.by], c.ops[by], step.Append, l.key)
	}
	l.writes[step.Append] = w
}

// collectRead also checks that the transaction agrees with itself.
func (c *checker) collectRead(by node, txn Txn, at int) {
	l, saw := c.list(txn[at].Key), txn[at].Read
	own := appends(txn[:at], l.key)
	found := len(saw) - len(own)
	if found < 0 || !slices.Equal(saw[found:], own) {
		c.found.Addf("internal", "%v read key %d as %v, which does not end with its own appends %v.", c.ops[by], l.key, saw, own)
		return
	}
	for _, later := range appends(txn[at:], l.key) {
		if slices.Contains(saw, later) {
			c.found.Addf("internal", "%v read %d in key %d before appending it.", c.ops[by], later, l.key)
		}
	}
	if n := len(l.reads); n > 0 && l.reads[n-1].by == by {
		if before := l.reads[n-1]; !slices.Equal(before.saw[:before.found], saw[:found]) {
			c.found.Addf("internal", "%v read key %d as %v and then as %v, which its own appends do not explain.", c.ops[by], l.key, before.saw, saw)
		}
	}
	l.reads = append(l.reads, read{by: by, saw: saw, found: found})
}

// checkList takes the longest read as the order of the key's versions, and
// adds the dependencies that follow from it.
func (c *checker) checkList(l *list) {
	if len(l.reads) == 0 {
		return
	}
	longest := l.longest()
	order := longest.saw
	sound := c.checkElements(l, longest)
	for _, r := range l.reads {
		if !slices.Equal(r.saw, order[:len(r.saw)]) {
			c.found.Addf("incompatible-order", "Key %d was read as %v by %v and as %v by %v. Neither list extends the other.",
				l.key, r.saw, c.ops[r.by], order, c.ops[longest.by])
			c.checkElements(l, r)
			sound = false
		}
		if r.found > 0 {
			last := r.saw[r.found-1]
			if w, ok := l.writes[last]; ok && !w.final && w.by != r.by {
				c.found.Addf("G1b", "%v read key %d up to %d, in the middle of the appends of %v.", c.ops[r.by], l.key, last, c.ops[w.by])
			}
		}
	}
	// Without one credible order, dependencies would only add false cycles.
	unread := c.unread(l, order)
	if sound {
		c.link(l, order, unread)
	}
}

// checkElements reports whether each element that r saw has a right to be there.
func (c *checker) checkElements(l *list, r read) bool {
	seen := make(map[Element]bool, len(r.saw))
	sound := true
	for _, e := range r.saw {
		w, written := l.writes[e]
		var kind, why string
		switch {
		case !written:
			kind, why = "phantom-element", "which nobody appended"
		case seen[e]:
			kind, why = "doubled-append", "twice, though it was appended once, by "+c.ops[w.by].String()
		case c.ops[w.by].Outcome == history.Fail:
			kind, why = "G1a", "which only the aborted "+c.ops[w.by].String()+" appended"
		case w.previous != 0 && !seen[w.previous]:
			kind, why = "incompatible-order", "without first the earlier append of "+c.ops[w.by].String()
		}
		seen[e] = true
		if kind != "" {
			c.found.Addf(kind, "%v read key %d and saw %d, %s.", c.ops[r.by], l.key, e, why)
			sound = false
		}
	}
	return sound
}

// unread returns the committed appends that must come after order, and reports
// those that a later read should have seen.
func (c *checker) unread(l *list, order []Element) (elements []Element) {
	absent := maps.Clone(l.writes)
	for _, e := range order {
		delete(absent, e)
	}
	latest := l.reads[len(l.reads)-1]
	for _, e := range slices.Sorted(maps.Keys(absent)) {
		switch writer := c.ops[absent[e].by]; {
		case !c.took[absent[e].by]:
		case writer.Outcome == history.OK && writer.Completed < c.ops[latest.by].Invoked && !slices.Contains(latest.saw, e):
			c.found.Addf("lost-append", "%v appended %d to key %d and committed. %v began afterwards and read %v.",
				writer, e, l.key, c.ops[latest.by], latest.saw)
		default:
			elements = append(elements, e)
		}
	}
	return elements
}

func (c *checker) link(l *list, order, unread []Element) {
	successors := func(length int) []Element {
		if length < len(order) {
			return order[length : length+1]
		}
		return unread
	}
	for i, e := range order {
		for _, next := range successors(i + 1) {
			c.graph.add(l.writes[e].by, edge{to: l.writes[next].by, kind: ww, key: l.key, element: next})
		}
	}
	for _, r := range l.reads {
		if r.found > 0 {
			last := order[r.found-1]
			c.graph.add(l.writes[last].by, edge{to: r.by, kind: wr, key: l.key, element: last})
		}
		for _, next := range successors(r.found) {
			c.graph.add(r.by, edge{to: l.writes[next].by, kind: rw, key: l.key, element: next})
		}
	}
}
