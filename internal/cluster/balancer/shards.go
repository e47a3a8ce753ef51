package balancer

import (
	"slices"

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

func (p *planner) merge() {
	t, room := p.Topology, maxChanges
	for i := range t.Shards {
		if t.Shards[i].Merging() {
			room--
		}
	}
	idle := func(s *catalog.Shard) bool {
		return p.free(&s.Group) && p.Shards[s.ID].ColdFor >= 10*p.Settings.Sustain &&
			!slices.ContainsFunc(p.on(s.Members), func(n *node) bool { return !n.up() || n.leaving() || n.DiskLow })
	}
	for i := 1; i < len(t.Shards) && room > 0; i++ {
		left, right := &t.Shards[i-1], &t.Shards[i]
		if !right.Pinned && idle(left) && idle(right) && p.Shards[left.ID].Bytes+p.Shards[right.ID].Bytes < p.Settings.SplitBytes/4 {
			p.add(Step{Kind: Merge, Group: left.ID})
			p.taken[right.ID], room = true, room-1
		}
	}
}
