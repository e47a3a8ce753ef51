package balancer

import (
	"time"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/txn"
)

// Settings are the thresholds.
type Settings struct {
	// DeadAfter is the silence after which a node's replicas are replaced.
	DeadAfter time.Duration
	// SplitBytes is the size at which a shard splits.
	SplitBytes uint64
	// A shard is hot above SplitRate keys a second, and cold below a tenth of that.
	SplitRate float64
	// Sustain is how long a shard must be hot to split. Two must be cold for ten
	// times as long to merge.
	Sustain time.Duration
	// Still turns off every step but repairs, and drops of what is no longer needed.
	Still bool
}

// View is all that Plan knows.
type View struct {
	Settings Settings
	Topology *catalog.Topology
	Nodes    map[txn.NodeID]NodeView
	// Leaders holds the leader of each group that has one.
	Leaders map[txn.GroupID]txn.NodeID
	// Shards holds the shards that were measured since their last split or merge.
	Shards map[txn.GroupID]ShardView
}

// NodeView describes a node.
type NodeView struct {
	// Silent is how long the node has not answered, or zero if it is up.
	Silent  time.Duration
	DiskLow bool
}

// ShardView describes a shard.
type ShardView struct {
	Bytes uint64
	// Rate is in keys a second.
	Rate float64
	// HotFor and ColdFor are how long the shard has been hot, or cold, without a break.
	HotFor, ColdFor time.Duration
	// Indivisible says that no key to split at was found lately.
	Indivisible bool
	// Spent is set for a retired shard that is no longer needed.
	Spent txn.Timestamp
}

// ObserveRate records that the shard has served rate keys a second for a period.
func (s *ShardView) ObserveRate(rate float64, period time.Duration, settings Settings) {
	s.Rate = rate
	if rate > settings.SplitRate {
		s.HotFor += period
	} else {
		s.HotFor = 0
	}
	if rate < settings.SplitRate/10 {
		s.ColdFor += period
	} else {
		s.ColdFor = 0
	}
}

// Kind is what a Step does.
type Kind string

// The kinds.
const (
	Place          Kind = "place"           // move Group to Nodes
	Prefer         Kind = "prefer"          // have Nodes[0] lead Group
	SplitBySize    Kind = "split-by-size"   // Group, at a key that its leader picks
	SplitByLoad    Kind = "split-by-load"   // Group, at a key that its leader picks
	Merge          Kind = "merge"           // Group with the next shard
	AddCoordinator Kind = "add-coordinator" // on Nodes
	DropShard      Kind = "drop-shard"      // Group, which is retired
	DropNode       Kind = "drop-node"       // Nodes[0], which hosts nothing
)

// Step is one thing to do. The steps of a plan concern different groups.
type Step struct {
	Kind  Kind
	Group txn.GroupID
	Nodes []txn.NodeID
}

// Plan returns the steps to start now, which are none if the cluster is at rest.
func Plan(v View) []Step {
	p := newPlanner(v)
	p.drop()
	p.repair()
	if v.Settings.Still {
		return p.steps
	}
	p.split()
	// The remaining steps are not urgent, and wait until each silent node is back or dead.
	if p.hasSilentNode {
		return p.steps
	}
	p.addCoordinator()
	p.merge()
	p.spread()
	p.spreadLeaders()
	return p.steps
}

// Apply records a step in the next topology. A split first needs its key, so
// that is left to the caller.
func (s Step) Apply(next *catalog.Topology, v View) {
	switch s.Kind {
	case Place:
		next.Place(next.Group(s.Group), s.Nodes)
	case Prefer:
		next.Group(s.Group).Preferred = s.Nodes[0]
	case Merge:
		next.BeginMerge(next.ShardIndex(s.Group))
	case AddCoordinator:
		next.AddCoordinator(s.Nodes)
	case DropShard:
		next.DropRetired(s.Group, v.Shards[s.Group].Spent)
	case DropNode:
		next.DropNode(s.Nodes[0])
	case SplitBySize, SplitByLoad:
	}
}
