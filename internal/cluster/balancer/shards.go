package balancer

import (
	"github.com/kvd-db/kvd/internal/cluster/catalog"
)

// maxChanges bounds the splits, and separately the merges, that a plan starts.
const maxChanges = 4

// split divides a shard that is large, or hot and well above a node's share of
// the load. Below that share, more shards would only mean more logs.
func (p *planner) split() {
	t := p.Topology
	var total float64
	for _, s := range t.Shards {
		total += p.Shards[s.ID].Rate
	}
	share := 1.25 * total / float64(max(len(p.open), 2))
	room := min(maxChanges, catalog.MaxShards-len(t.Shards)-len(t.Retired))
	for i := 0; i < len(t.Shards) && room > 0; i++ {
		g := &t.Shards[i].Group
		switch seen := p.Shards[g.ID]; {
		case !p.free(g) || seen.Indivisible:
			continue
		case seen.Bytes > p.Settings.SplitBytes:
			p.add(Step{Kind: SplitBySize, Group: g.ID})
		case seen.HotFor >= p.Settings.Sustain && seen.Rate > share:
			p.add(Step{Kind: SplitByLoad, Group: g.ID})
		default:
			continue
		}
		room--
	}
}

// merge joins neighbours that are both idle, and small together.
func (p *planner) merge() {
	t := p.Topology
	room := maxChanges
	for i := range t.Shards {
		if t.Shards[i].Merging() {
			room--
		}
	}
	for i := 1; i < len(t.Shards) && room > 0; i++ {
		left, right := &t.Shards[i-1], &t.Shards[i]
		small := p.Shards[left.ID].Bytes+p.Shards[right.ID].Bytes < p.Settings.SplitBytes/4
		if small && !right.Pinned && p.mergeable(left) && p.mergeable(right) {
			p.add(Step{Kind: Merge, Group: left.ID})
			p.taken[right.ID] = true
			room--
		}
	}
}

// mergeable reports whether a shard has long been cold, and is only on open nodes.
func (p *planner) mergeable(s *catalog.Shard) bool {
	cold := p.Shards[s.ID].ColdFor >= 10*p.Settings.Sustain
	return cold && p.free(&s.Group) && count(p.nodesOf(s.Members), (*node).open) == len(s.Members)
}
