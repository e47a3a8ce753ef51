package balancer

import (
	"cmp"
	"slices"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/txn"
)

// nodesPerCoordinator is how fast coordinator groups grow with the cluster.
const nodesPerCoordinator = 3

func (p *planner) repair() {
	for _, g := range p.groups {
		if p.taken[g.ID] {
			continue
		}
		if to := p.repaired(g); keepsMajority(to) && !slices.Equal(to, p.on(g.Intended())) {
			p.place(g, to)
			p.taken[g.ID] = true // if it has to wait, then not for a less urgent step
		}
	}
}

func keepsMajority(nodes []*node) bool { return 2*count(nodes, (*node).up) > len(nodes) }

// repaired returns where a group should be. A dead node stays if nothing can
// replace it, since it may return. A leaving one goes even then.
func (p *planner) repaired(g *catalog.Group) (to []*node) {
	var dead []*node
	for _, m := range g.Intended() {
		switch n := p.nodes[m.Node]; {
		case n.leaving():
		case !slices.Contains(g.Members, m) && (n.dead || n.Silent > graceTime || n.DiskLow):
		case n.dead:
			dead = append(dead, n)
		default:
			to = append(to, n)
		}
	}
	if len(to) == p.Topology.Replicas {
		return to
	}
	// A group that has lost a copy does not queue for the emptiest node.
	urgent := len(dead) > 0 || count(p.on(g.Members), (*node).up) < p.Topology.Replicas
	for len(to) < p.Topology.Replicas {
		n := p.best(to, always)
		if n == nil {
			break
		}
		if ready := p.best(to, (*node).hasRoom); urgent && ready != nil && company(ready, to) == company(n, to) {
			n = ready
		}
		to = append(to, n)
	}
	// What a move that is given up was about to leave is better than nothing.
	for _, n := range slices.Concat(dead, p.on(g.Members)) {
		if len(to) < p.Topology.Replicas && !n.leaving() && !slices.Contains(to, n) {
			to = append(to, n)
		}
	}
	if intended := p.on(g.Intended()); len(to) == len(intended) && count(to, func(n *node) bool { return slices.Contains(intended, n) }) == len(to) ||
		len(to) < len(intended) && p.expectsRoom(to) {
		return intended
	}
	return to
}

// expectsRoom reports whether a node that could join these has only just fallen
// silent, or has yet to be heard.
func (p *planner) expectsRoom(with []*node) bool {
	return slices.ContainsFunc(p.Topology.Nodes, func(listed catalog.Node) bool {
		n := p.nodes[listed.ID]
		return !n.up() && !n.dead && n.Silent < graceTime && !n.leaving() && !slices.Contains(with, n)
	})
}

// Strands returns a group that could not keep a majority if the topology's
// draining and removing nodes gave up their replicas, and that node has one of.
func Strands(v View, node txn.NodeID) *catalog.Group {
	p := newPlanner(v)
	for g := range v.Topology.Groups() {
		if _, hosted := txn.MemberOn(g.Hosts(), node); hosted && (!keepsMajority(p.on(g.Members)) || !keepsMajority(p.repaired(g))) {
			return g
		}
	}
	return nil
}

// spread swaps one replica of a group for one in a zone that has fewer of them
// or, failing that, on a node that has at least two replicas fewer.
func (p *planner) spread() {
	var others []*node
	for _, g := range p.groups {
		members := p.on(g.Members)
		if !p.free(g) || count(members, (*node).up) < len(members) {
			continue
		}
		var move []*node
		bestZones, bestCount := 0, 1
		for i, from := range members {
			others = append(append(others[:0], members[:i]...), members[i+1:]...)
			to := p.best(others, func(n *node) bool { return n != from })
			if to == nil {
				break
			}
			zones, gap := company(from, others)-company(to, others), from.replicas-to.replicas
			if zones > bestZones || zones == bestZones && gap > bestCount {
				move, bestZones, bestCount = append(slices.Clone(others), to), zones, gap
			}
		}
		if move != nil {
			p.place(g, move)
		}
	}
}

// spreadLeaders evens out the leaders of hot shards, or else the halves of one
// that split could stay on one node, and within that all leaders.
func (p *planner) spreadLeaders() {
	for _, g := range p.groups {
		if !p.free(g) {
			continue
		}
		from, hot := p.nodes[g.Preferred], p.hot(g)
		// gain compares the counts before and after the lead goes to n.
		gain := func(n *node) (hotLeads, leads int) {
			if hot {
				hotLeads = from.hotLeads - n.hotLeads - 1
			}
			return hotLeads, from.leads - n.leads - 1
		}
		var to *node
		var bestHot, bestLeads int
		for _, m := range g.Members {
			if n := p.nodes[m.Node]; n.up() && !n.leaving() {
				if hotLeads, leads := gain(n); to == nil || cmp.Or(hotLeads-bestHot, leads-bestLeads) > 0 {
					to, bestHot, bestLeads = n, hotLeads, leads
				}
			}
		}
		if to != nil && (from.dead || from.leaving() || cmp.Or(bestHot, bestLeads) > 0) {
			p.countLead(g, from, -1)
			p.countLead(g, to, 1)
			p.add(Step{Kind: Prefer, Group: g.ID, Nodes: []txn.NodeID{to.ID}})
		}
	}
}

func (p *planner) addCoordinator() {
	wanted := min((len(p.open)+nodesPerCoordinator-1)/nodesPerCoordinator, txn.MaxCoordinators)
	if len(p.Topology.Coordinators) >= wanted {
		return
	}
	var on []*node
	for range min(p.Topology.Replicas, len(p.open)) {
		n := p.best(on, always)
		on, n.replicas = append(on, n), n.replicas+1
	}
	p.rank()
	on[0].leads++
	p.add(Step{Kind: AddCoordinator, Nodes: ids(on)})
}
