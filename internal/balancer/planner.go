package balancer

import (
	"cmp"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/catalog"
	"github.com/kvd-db/kvd/txn"
)

const (
	// maxArrivals bounds the replicas that a node is being sent at once.
	maxArrivals = 2
	// graceTime is the silence after which a move no longer waits for a node.
	graceTime = 10 * time.Second
)

// planner keeps count as if the moves under way, and the steps so far, had ended.
type planner struct {
	View
	steps []Step
	nodes map[txn.NodeID]*node
	// open are the nodes that can take replicas, by id.
	open []*node
	// groups are those that a step may concern, longest unmoved first, so that
	// a move made by hand is the last to be undone.
	groups []*catalog.Group
	taken  map[txn.GroupID]bool
	// unsettled says that some node is silent and not yet dead.
	unsettled bool
}

type node struct {
	catalog.Node
	NodeView
	dead                              bool
	replicas, leads, arrivals, hosted int
}

func (n *node) up() bool      { return n.Silent == 0 }
func (n *node) leaving() bool { return n.State != catalog.Active }

func newPlanner(v View) *planner {
	t := v.Topology
	p := &planner{View: v, nodes: make(map[txn.NodeID]*node), taken: make(map[txn.GroupID]bool)}
	for _, listed := range t.Nodes {
		n := &node{Node: listed, NodeView: v.Nodes[listed.ID]}
		n.dead = n.Silent >= v.Settings.DeadAfter
		p.unsettled = p.unsettled || !n.up() && !n.dead && !n.leaving()
		if p.nodes[n.ID] = n; n.up() && !n.leaving() && !n.DiskLow {
			p.open = append(p.open, n)
		}
	}
	for i, s := range t.Shards {
		p.taken[s.ID] = t.ChangeOf(i) != nil
	}
	for g := range t.Groups() {
		p.nodes[g.Preferred].leads++
		for _, m := range g.Hosts() {
			p.nodes[m.Node].hosted++
		}
		for _, m := range g.Intended() {
			if p.nodes[m.Node].replicas++; !slices.Contains(g.Members, m) && v.Leaders[g.ID] != 0 {
				p.nodes[m.Node].arrivals++
			}
		}
		if v.Leaders[g.ID] != 0 {
			p.groups = append(p.groups, g)
		}
	}
	slices.SortStableFunc(p.groups, func(a, b *catalog.Group) int { return cmp.Compare(a.Placed, b.Placed) })
	return p
}

func (p *planner) add(s Step) {
	p.steps = append(p.steps, s)
	p.taken[s.Group] = true
}

func (p *planner) free(g *catalog.Group) bool {
	return !p.taken[g.ID] && !g.Moving() && p.Leaders[g.ID] != 0
}

func (p *planner) on(members []txn.Member) []*node {
	nodes := make([]*node, len(members))
	for i, m := range members {
		nodes[i] = p.nodes[m.Node]
	}
	return nodes
}

func ids(nodes []*node) []txn.NodeID {
	list := make([]txn.NodeID, len(nodes))
	for i, n := range nodes {
		list[i] = n.ID
	}
	return list
}

func count(nodes []*node, is func(*node) bool) (n int) {
	for _, o := range nodes {
		if is(o) {
			n++
		}
	}
	return n
}

// company counts those of the nodes that are in n's zone.
func company(n *node, nodes []*node) int {
	return count(nodes, func(o *node) bool { return o.Zone == n.Zone })
}

// best returns the open node to join the given ones, or nil.
func (p *planner) best(with []*node, eligible func(*node) bool) (best *node) {
	for _, n := range p.open {
		if slices.Contains(with, n) || !eligible(n) {
			continue
		}
		if best == nil || cmp.Or(company(n, with)-company(best, with), n.replicas-best.replicas) < 0 {
			best = n
		}
	}
	return best
}

func always(*node) bool { return true }

// place adds the move, unless a node that it needs has enough to receive.
func (p *planner) place(g *catalog.Group, to []*node) {
	from := p.on(g.Intended())
	if slices.ContainsFunc(to, func(n *node) bool { return n.arrivals >= maxArrivals && !slices.Contains(from, n) }) {
		return
	}
	for _, n := range from {
		n.replicas--
	}
	for _, n := range to {
		if n.replicas++; !slices.Contains(from, n) {
			n.arrivals++
		}
	}
	p.add(Step{Kind: Place, Group: g.ID, Nodes: ids(to)})
}

func (p *planner) drop() {
	for _, s := range p.Topology.Retired {
		if p.Shards[s.ID].Spent != 0 {
			p.add(Step{Kind: DropShard, Group: s.ID})
		}
	}
	for _, listed := range p.Topology.Nodes {
		if n := p.nodes[listed.ID]; n.State == catalog.Removing && n.hosted == 0 {
			p.add(Step{Kind: DropNode, Nodes: []txn.NodeID{n.ID}})
		}
	}
}
