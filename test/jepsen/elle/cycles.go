package elle

import (
	"fmt"
	"slices"
	"strings"

	"github.com/kvd-db/kvd/test/jepsen/history"
)

// Bounds on the search for a good explanation. They never hide that a cycle
// exists, but in a huge tangle the one shown may not be the shortest.
const (
	maxComponents = 100
	maxVisits     = 1_000_000 // in one component
)

// hop is one edge of a cycle.
type hop struct {
	from node
	edge
}

// transactions returns the nodes below n, in order.
func transactions(nodes []node, n node) []node {
	return slices.DeleteFunc(slices.Sorted(slices.Values(nodes)), func(v node) bool { return v >= n })
}

func (g *graph) explainCycles(found *history.Anomalies) {
	if len(g.components(rt)) == 0 {
		return
	}
	for _, edges := range g.edges {
		slices.SortStableFunc(edges, func(a, b edge) int { return int(a.kind) - int(b.kind) })
	}
	for limit := ww; limit <= rt; limit++ {
		sets := g.components(limit)
		slices.SortStableFunc(sets, func(a, b []node) int { return len(a) - len(b) })
		var cycles [][]hop
		for _, members := range sets[:min(len(sets), maxComponents)] {
			// A cycle without the newest kind of edge lies in a component
			// that an earlier round has explained.
			cycle := g.shortestCycle(members, limit)
			if slices.ContainsFunc(cycle, func(h hop) bool { return h.kind == limit }) {
				cycles = append(cycles, cycle)
			}
		}
		slices.SortStableFunc(cycles, func(a, b []hop) int { return len(a) - len(b) })
		for _, cycle := range cycles {
			found.Addf(classify(cycle), "%s", g.explain(cycle))
		}
	}
}

func (g *graph) shortestCycle(members []node, limit dependency) (best []hop) {
	visits := 0
	for _, start := range members {
		cycle, cost := g.cycleThrough(start, members, limit)
		if best == nil || len(cycle) < len(best) {
			best = cycle
		}
		visits += cost
		if len(best) == 2 || visits > maxVisits {
			break
		}
	}
	return best
}

// cycleThrough searches breadth first, within a component, for the way back to start.
func (g *graph) cycleThrough(start node, members []node, limit dependency) (cycle []hop, visits int) {
	reached := map[node]hop{}
	queue := []node{start}
	follow := func(from node, e edge) {
		if _, seen := reached[e.to]; !seen {
			reached[e.to] = hop{from, e}
			queue = append(queue, e.to)
		}
	}
	unswept := members // those that no rt edge has led to yet
	closed := func() bool {
		_, found := reached[start]
		return found
	}
	for !closed() {
		v := queue[0]
		queue = queue[1:]
		for _, e := range g.edges[v] {
			if _, member := slices.BinarySearch(members, e.to); member && e.kind <= limit {
				follow(v, e)
			}
		}
		for last := len(unswept) - 1; limit == rt && last >= 0 && unswept[last] >= g.later[v]; last-- {
			follow(v, edge{to: unswept[last], kind: rt})
			unswept = unswept[:last]
		}
	}
	for v := start; len(cycle) == 0 || v != start; v = reached[v].from {
		cycle = append(cycle, reached[v])
	}
	slices.Reverse(cycle)
	return cycle, len(reached)
}

func classify(cycle []hop) string {
	var count [rt + 1]int
	for _, h := range cycle {
		count[h.kind]++
	}
	name := "G0"
	switch {
	case count[rw] > 1:
		name = "G2"
	case count[rw] == 1:
		name = "G-single"
	case count[wr] > 0:
		name = "G1c"
	}
	if count[rt] > 0 {
		name += "-realtime"
	}
	return name
}

func (g *graph) explain(cycle []hop) string {
	var text strings.Builder
	fmt.Fprintf(&text, "No serial order fits these %d transactions:\n", len(cycle))
	for _, h := range cycle {
		fmt.Fprintf(&text, "  %v\n", g.ops[h.from])
	}
	for i, h := range cycle {
		a, b := g.ops[h.from].Invoked, g.ops[h.to].Invoked
		fmt.Fprintf(&text, "%d. T%d comes before T%d, because ", i+1, a, b)
		switch h.kind {
		case ww:
			fmt.Fprintf(&text, "T%d appended %d to key %d after T%d's append.\n", b, h.element, h.key, a)
		case wr:
			fmt.Fprintf(&text, "T%d read the %d that T%d appended to key %d.\n", b, h.element, a, h.key)
		case rw:
			fmt.Fprintf(&text, "T%d read key %d without the %d that T%d appended.\n", a, h.key, h.element, b)
		case rt:
			fmt.Fprintf(&text, "T%d was known to have committed before T%d began.\n", a, b)
		}
	}
	fmt.Fprintf(&text, "So T%d comes before itself.", g.ops[cycle[0].from].Invoked)
	return text.String()
}
