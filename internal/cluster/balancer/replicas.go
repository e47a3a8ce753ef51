package balancer

import (
	"cmp"
	"slices"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/txn"
)

// nodesPerCoordinator is how fast coordinator groups grow with the cluster.
const nodesPerCoordinator = 3

// repair replaces the replicas that are missing, dead or on a node that is leaving.
func (p *planner) repair() {
	for _, g := range p.groups {
		if p.taken[g.ID] {
			continue
		}
		if to := p.repaired(g); keepsMajority(to) && !slices.Equal(to, p.nodesOf(g.Intended())) {
			p.place(g, to)
			p.taken[g.ID] = true // Even if the repair has to wait, no less urgent step may come first.
		}
	}
}

func keepsMajority(nodes []*node) bool { return count(nodes, (*node).up) >= txn.Majority(len(nodes)) }

// repaired returns where a group should be. A dead node stays if nothing can
// replace it, since it may return. A leaving one goes even then.
func (p *planner) repaired(g *catalog.Group) (to []*node) {
	var dead []*node
	for _, m := range g.Intended() {
		n := p.nodes[m.Node]
		arriving := !slices.Contains(g.Members, m)
		cannotReceive := n.dead || n.Silent > arrivalTimeout || n.DiskLow
		switch {
		case n.leaving(), arriving && cannotReceive:
			// The replica is left out.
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
	urgent := len(dead) > 0 || count(p.nodesOf(g.Members), (*node).up) < p.Topology.Replicas
	for len(to) < p.Topology.Replicas {
		n := p.best(to, always)
		if n == nil {
			break
		}
		if ready := p.best(to, (*node).hasRoom); urgent && ready != nil && sameZone(ready, to) == sameZone(n, to) {
			n = ready
		}
		to = append(to, n)
	}
	// If there are still too few, a dead node is better than none, and so is a member
	// that the move under way was about to leave.
	for _, n := range slices.Concat(dead, p.nodesOf(g.Members)) {
		if len(to) < p.Topology.Replicas && !n.leaving() && !slices.Contains(to, n) {
			to = append(to, n)
		}
	}
	intended := p.nodesOf(g.Intended())
	kept := count(to, func(n *node) bool { return slices.Contains(intended, n) })
	unchanged := len(to) == len(intended) && kept == len(to)
	shrinksTooSoon := len(to) < len(intended) && p.expectsRoom(to)
	if unchanged || shrinksTooSoon {
		return intended
	}
	return to
}

// expectsRoom reports whether a node that could join the given nodes has only just
// fallen silent, or has yet to be heard.
func (p *planner) expectsRoom(with []*node) bool {
	return slices.ContainsFunc(p.Topology.Nodes, func(listed catalog.Node) bool {
		n := p.nodes[listed.ID]
		return n.silent() && n.Silent < arrivalTimeout && !slices.Contains(with, n)
	})
}

// GroupNeeding returns a group with a replica on the node that could not keep a majority
// if the topology's draining and removing nodes gave up their replicas, or nil.
func GroupNeeding(v View, node txn.NodeID) *catalog.Group {
	p := newPlanner(v)
	for g := range v.Topology.Groups() {
		if !g.HostedOn(node) {
			continue
		}
		if !keepsMajority(p.nodesOf(g.Members)) || !keepsMajority(p.repaired(g)) {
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
		members := p.nodesOf(g.Members)
		if !p.free(g) || count(members, (*node).up) < len(members) {
			continue
		}
		var move []*node
		// A swap must gain a zone, or else bridge a gap of more than one replica.
		bestZoneGain, bestGap := 0, 1
		for i, from := range members {
			others = append(others[:0], members[:i]...)
			others = append(others, members[i+1:]...)
			to := p.best(others, func(n *node) bool { return n != from })
			if to == nil {
				break
			}
			zoneGain := sameZone(from, others) - sameZone(to, others)
			gap := from.replicas - to.replicas
			if zoneGain > bestZoneGain || zoneGain == bestZoneGain && gap > bestGap {
				move = append(slices.Clone(others), to)
				bestZoneGain, bestGap = zoneGain, gap
			}
		}
		if move != nil {
			p.place(g, move)
		}
	}
}

// spreadLeaders evens out the leaders of hot shards first, and then all leaders.
// Otherwise both halves of a hot shard that has split could stay on one node.
func (p *planner) spreadLeaders() {
	for _, g := range p.groups {
		if !p.free(g) {
			continue
		}
		from := p.nodes[g.Preferred]
		hot := p.hot(g)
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
			n := p.nodes[m.Node]
			if !n.up() || n.leaving() {
				continue
			}
			hotLeads, leads := gain(n)
			if to == nil || cmp.Or(hotLeads-bestHot, leads-bestLeads) > 0 {
				to = n
				bestHot, bestLeads = hotLeads, leads
			}
		}
		mustMove := from.dead || from.leaving()
		evensOut := cmp.Or(bestHot, bestLeads) > 0
		if to != nil && (mustMove || evensOut) {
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
		on = append(on, n)
		n.replicas++
	}
	p.rank()
	on[0].leads++
	p.add(Step{Kind: AddCoordinator, Nodes: ids(on)})
}
