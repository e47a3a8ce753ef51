package balancer

import (
	"cmp"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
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
	// zones has them again, each zone's with the fewest replicas first.
	zones [][]*node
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
	zone                              int // its place in zones
	dead                              bool
	replicas, leads, arrivals, hosted int
	hotLeads                          int
}

func (n *node) up() bool      { return n.Silent == 0 }
func (n *node) leaving() bool { return n.State != catalog.Active }
func (n *node) hasRoom() bool { return n.arrivals < maxArrivals }

func newPlanner(v View) *planner {
	t := v.Topology
	p := &planner{View: v, nodes: make(map[txn.NodeID]*node), taken: make(map[txn.GroupID]bool)}
	zones := make(map[string]int)
	for _, listed := range t.Nodes {
		if _, known := zones[listed.Zone]; !known {
			zones[listed.Zone], p.zones = len(p.zones), append(p.zones, nil)
		}
		n := &node{Node: listed, NodeView: v.Nodes[listed.ID], zone: zones[listed.Zone]}
		n.dead = n.Silent >= v.Settings.DeadAfter
		p.unsettled = p.unsettled || !n.up() && !n.dead && !n.leaving()
		if p.nodes[n.ID] = n; n.up() && !n.leaving() && !n.DiskLow {
			p.open, p.zones[n.zone] = append(p.open, n), append(p.zones[n.zone], n)
		}
	}
	for i := range t.Shards {
		if t.ChangeOf(i) != nil {
			p.taken[t.Shards[i].ID] = true
		}
	}
	p.tally()
	return p
}

func (p *planner) tally() {
	for g := range p.Topology.Groups() {
		p.countLead(g, p.nodes[g.Preferred], 1)
		for _, m := range g.Hosts() {
			p.nodes[m.Node].hosted++
		}
		for _, m := range g.Intended() {
			if p.nodes[m.Node].replicas++; !slices.Contains(g.Members, m) && p.Leaders[g.ID] != 0 {
				p.nodes[m.Node].arrivals++
			}
		}
		if p.Leaders[g.ID] != 0 {
			p.groups = append(p.groups, g)
		}
	}
	slices.SortFunc(p.groups, func(a, b *catalog.Group) int { return cmp.Or(cmp.Compare(a.Placed, b.Placed), cmp.Compare(a.ID, b.ID)) })
	p.rank()
}

// rank puts the zones back in order after the counts have changed.
func (p *planner) rank() {
	for _, zone := range p.zones {
		slices.SortFunc(zone, func(a, b *node) int { return cmp.Or(a.replicas-b.replicas, cmp.Compare(a.ID, b.ID)) })
	}
}

func (p *planner) hot(g *catalog.Group) bool {
	hotFor := p.Shards[g.ID].HotFor
	return hotFor > 0 && hotFor >= p.Settings.Sustain
}

func (p *planner) countLead(g *catalog.Group, at *node, delta int) {
	if at.leads += delta; p.hot(g) {
		at.hotLeads += delta
	}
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

func filter(nodes []*node, is func(*node) bool) []*node {
	return slices.DeleteFunc(slices.Clone(nodes), func(n *node) bool { return !is(n) })
}

// company counts those of the nodes that are in n's zone.
func company(n *node, nodes []*node) int {
	return count(nodes, func(o *node) bool { return o.zone == n.zone })
}

// best returns the open node to join the given ones, or nil.
func (p *planner) best(with []*node, eligible func(*node) bool) (best *node) {
	for _, zone := range p.zones {
		i := slices.IndexFunc(zone, func(n *node) bool { return eligible(n) && !slices.Contains(with, n) })
		if i < 0 {
			continue
		}
		if n := zone[i]; best == nil || cmp.Or(company(n, with)-company(best, with), n.replicas-best.replicas) < 0 {
			best = n
		}
	}
	return best
}

func always(*node) bool { return true }

// place adds the move, unless a node that it needs has enough to receive.
func (p *planner) place(g *catalog.Group, to []*node) {
	from := p.on(g.Intended())
	if slices.ContainsFunc(to, func(n *node) bool { return !n.hasRoom() && !slices.Contains(from, n) }) {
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
	p.rank()
	// Topology.Place passes the lead to the last of the nodes.
	if old := p.nodes[g.Preferred]; !slices.Contains(to, old) {
		to = slices.Concat(filter(to, func(n *node) bool { return !n.up() }), filter(to, (*node).up))
		p.countLead(g, old, -1)
		p.countLead(g, to[len(to)-1], 1)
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
