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
	// arrivalTimeout is the silence after which a move no longer waits for a node.
	arrivalTimeout = 10 * time.Second
)

// planner keeps count as if the moves under way, and the steps so far, had ended.
type planner struct {
	View
	steps []Step
	nodes map[txn.NodeID]*node
	// open are the nodes that can take replicas, by id.
	open []*node
	// zones holds the open nodes of each zone, those with the fewest replicas first.
	zones [][]*node
	// groups are the groups that have a leader, the longest unmoved first, so that
	// a move made by hand is the last to be undone.
	groups []*catalog.Group
	// taken holds the groups that no further step of this plan may concern.
	taken map[txn.GroupID]bool
	// hasSilentNode says that some node is silent and not yet dead.
	hasSilentNode bool
}

type node struct {
	catalog.Node
	NodeView
	zone int // an index in planner.zones
	dead bool
	// replicas counts what the node will have once all moves have ended, and hosted
	// what it must keep until then. arrivals counts the replicas that it is being sent.
	replicas, hosted, arrivals int
	// leads counts the groups that prefer the node, and hotLeads the hot shards among them.
	leads, hotLeads int
}

func (n *node) up() bool      { return n.Silent == 0 }
func (n *node) leaving() bool { return n.State != catalog.Active }
func (n *node) hasRoom() bool { return n.arrivals < maxArrivals }

// open reports whether the node can take replicas.
func (n *node) open() bool { return n.up() && !n.leaving() && !n.DiskLow }

// silent reports whether the node does not answer, and is still expected back.
func (n *node) silent() bool { return !n.up() && !n.dead && !n.leaving() }

func newPlanner(v View) *planner {
	t := v.Topology
	p := &planner{View: v, nodes: make(map[txn.NodeID]*node), taken: make(map[txn.GroupID]bool)}
	zones := make(map[string]int)
	for _, listed := range t.Nodes {
		if _, known := zones[listed.Zone]; !known {
			zones[listed.Zone] = len(p.zones)
			p.zones = append(p.zones, nil)
		}
		n := &node{Node: listed, NodeView: v.Nodes[listed.ID], zone: zones[listed.Zone]}
		n.dead = n.Silent >= v.Settings.DeadAfter
		p.nodes[n.ID] = n
		if n.silent() {
			p.hasSilentNode = true
		}
		if n.open() {
			p.open = append(p.open, n)
			p.zones[n.zone] = append(p.zones[n.zone], n)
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
			p.nodes[m.Node].replicas++
			if !slices.Contains(g.Members, m) && p.Leaders[g.ID] != 0 {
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
	at.leads += delta
	if p.hot(g) {
		at.hotLeads += delta
	}
}

func (p *planner) add(s Step) {
	p.steps = append(p.steps, s)
	p.taken[s.Group] = true
}

// free reports whether a step that is not a repair may concern the group.
func (p *planner) free(g *catalog.Group) bool {
	return !p.taken[g.ID] && !g.Moving() && p.Leaders[g.ID] != 0
}

func (p *planner) nodesOf(members []txn.Member) []*node {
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

// sameZone counts those of the nodes that are in n's zone.
func sameZone(n *node, nodes []*node) int {
	return count(nodes, func(o *node) bool { return o.zone == n.zone })
}

// best returns the open node that should join a group on the given nodes, or nil. It
// prefers the zone that the group has least of, and then the node with fewest replicas.
func (p *planner) best(with []*node, eligible func(*node) bool) (best *node) {
	for _, zone := range p.zones {
		i := slices.IndexFunc(zone, func(n *node) bool { return eligible(n) && !slices.Contains(with, n) })
		if i < 0 {
			continue
		}
		n := zone[i]
		if best == nil || cmp.Or(sameZone(n, with)-sameZone(best, with), n.replicas-best.replicas) < 0 {
			best = n
		}
	}
	return best
}

func always(*node) bool { return true }

// place adds the move, unless a node that it needs is being sent too many replicas.
func (p *planner) place(g *catalog.Group, to []*node) {
	from := p.nodesOf(g.Intended())
	if slices.ContainsFunc(to, func(n *node) bool { return !n.hasRoom() && !slices.Contains(from, n) }) {
		return
	}
	for _, n := range from {
		n.replicas--
	}
	for _, n := range to {
		n.replicas++
		if !slices.Contains(from, n) {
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

// drop forgets the retired shards and the removed nodes that are no longer needed.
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
