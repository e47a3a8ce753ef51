// Package balancer decides what a cluster should do next. Plan is a pure
// function, and package steward carries its steps out.
//
// In order of urgency, it repairs groups, spreads them across zones, evens out
// replicas, evens out leaders, and splits and merges shards. It settles because
// each step lowers something that no less urgent step raises:
//
//	repair   the replicas that are missing, dead or on a node that is leaving
//	zones    the pairs of a group's replicas that share a zone
//	even     the sum of the squares of the nodes' counts: of replicas, then
//	         of leaders of hot shards, then of all leaders
//
// Splits and merges are kept apart by a factor of four in size and of ten in load.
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
	// Still leaves only the repairs.
	Still bool
}

// Hot reports whether a rate counts towards ShardView.HotFor.
func (s Settings) Hot(rate float64) bool { return rate > s.SplitRate }

// Cold reports whether a rate counts towards ShardView.ColdFor.
func (s Settings) Cold(rate float64) bool { return rate < s.SplitRate/10 }

// View is all that Plan knows.
type View struct {
	Settings Settings
	Topology *catalog.Topology
	Nodes    map[txn.NodeID]NodeView
	// Leaders has the groups that have one.
	Leaders map[txn.GroupID]txn.NodeID
	// Shards has those that were measured since they last changed shape.
	Shards map[txn.GroupID]ShardView
}

// NodeView describes a node.
type NodeView struct {
	// Silent is how long it has not answered, or zero.
	Silent  time.Duration
	DiskLow bool
}

// ShardView describes a shard.
type ShardView struct {
	Bytes           uint64
	Rate            float64
	HotFor, ColdFor time.Duration
	// Indivisible says that no key to split at was found lately.
	Indivisible bool
	// Spent is set for a retired shard that is no longer needed.
	Spent txn.Timestamp
}

// Kind is what a Step does.
type Kind string

// The kinds.
const (
	Place          Kind = "place"           // move Group to Nodes
	Prefer         Kind = "prefer"          // have Nodes[0] lead Group
	SplitBySize    Kind = "split-by-size"   // Group, at a key that its leader picks
	SplitByLoad    Kind = "split-by-load"   // likewise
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
	// Moves for tidiness wait until it is known who is there.
	if p.unsettled {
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
