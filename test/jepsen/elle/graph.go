package elle

import (
	"sort"

	"github.com/kvd-db/kvd/test/jepsen/history"
)

// node is a position in the history. Real-time order has quadratically many
// pairs, so among n transactions node n+i stands for "i and all invoked later",
// and a transaction needs only one edge to all that began after it ended.
type node int32

// dependency is a kind of edge. A cycle of lower kinds is a graver anomaly.
type dependency uint8

const (
	ww dependency = iota
	wr
	rw
	rt
)

type edge struct {
	to      node
	kind    dependency
	key     Key
	element Element
}

type graph struct {
	ops   []history.Op
	edges [][]edge // other than rt
	later []node   // the first transaction to begin after this one committed, or n
}

func newGraph(ops []history.Op) *graph {
	g := &graph{ops: ops, edges: make([][]edge, len(ops)), later: make([]node, len(ops))}
	for i := range ops {
		g.later[i] = node(len(ops))
		if ops[i].Outcome == history.OK {
			g.later[i] = node(sort.Search(len(ops), func(j int) bool { return ops[j].Invoked > ops[i].Completed }))
		}
	}
	return g
}

func (g *graph) add(from node, e edge) {
	if from != e.to {
		g.edges[from] = append(g.edges[from], e)
	}
}

// successor returns the target of v's i-th edge, if it has that many.
func (g *graph) successor(v node, i int) (to node, kind dependency, ok bool) {
	n := node(len(g.ops))
	switch {
	case v >= n && i == 0:
		return v - n, rt, true
	case v >= n:
		return v + 1, rt, i == 1 && v+1 < 2*n
	case i < len(g.edges[v]):
		return g.edges[v][i].to, g.edges[v][i].kind, true
	default:
		return n + g.later[v], rt, i == len(g.edges[v]) && g.later[v] < n
	}
}

// components returns the strongly connected sets of two or more transactions,
// over the edges of kinds up to limit. It is Tarjan's algorithm with its own
// stack, since a path can be as long as the history.
func (g *graph) components(limit dependency) (sets [][]node) {
	type frame struct {
		v          node
		edge, base int32 // the next edge to follow; v's place in open
	}
	const closed = 1<<31 - 1
	n := node(len(g.ops))
	number, low := make([]int32, 2*n), make([]int32, 2*n)
	var path []frame
	var open []node
	var visited int32
	enter := func(v node) {
		visited++
		number[v], low[v] = visited, visited
		path = append(path, frame{v: v, base: int32(len(open))})
		open = append(open, v)
	}
	for root := range n {
		if number[root] == 0 {
			enter(root)
		}
		for len(path) > 0 {
			top := &path[len(path)-1]
			v := top.v
			if to, kind, ok := g.successor(v, int(top.edge)); ok {
				top.edge++
				if kind <= limit && number[to] == 0 {
					enter(to)
				} else if kind <= limit {
					low[v] = min(low[v], number[to])
				}
				continue
			}
			path = path[:len(path)-1]
			if low[v] < number[v] {
				parent := path[len(path)-1].v
				low[parent] = min(low[parent], low[v])
				continue
			}
			members := open[top.base:]
			for _, member := range members {
				number[member] = closed
			}
			open = open[:top.base]
			if len(members) > 1 {
				sets = append(sets, transactions(members, n))
			}
		}
	}
	return sets
}
