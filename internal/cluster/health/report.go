package health

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// State sums up a cluster, or one group.
type State string

// The states. Degraded serves everything, but with less in reserve than it should.
const (
	Healthy     State = "healthy"
	Degraded    State = "degraded"
	Unavailable State = "unavailable"
)

// Condition sums up a node.
type Condition string

// The conditions, as kvctl prints them.
const (
	NodeLive    Condition = "live"
	NodeDiskLow Condition = "short of disk"
	NodeJoining Condition = "joining"
	NodeDown    Condition = "down"
)

// Report is the judgement of one status.
type Report struct {
	Nodes []Node
	// Groups lists every group, in the order and under the names of the function Groups.
	// The fields after it hold the same groups by kind.
	Groups                        []Group
	Shards, Coordinators, Retired []Group
	Catalog                       Group

	// Down and DiskLow name nodes.
	Down, DiskLow []string
	// Unavailable names the groups without a leader that has a majority, and
	// UnderReplicated those with too few live replicas. A group may be in both.
	Unavailable, UnderReplicated []string
	// Differing names the groups whose replicas are not alike.
	Differing []string

	status *wire.StatusReply
	nodes  map[txn.NodeID]*Node
}

// Node is a node's status, and what follows from it.
type Node struct {
	wire.NodeStatus
	Condition Condition
	// ReplicaCount counts the groups that the node has a replica of, and LeaderCount
	// those of them that it leads.
	ReplicaCount, LeaderCount int
}

// Group is a group's status, and what follows from it.
type Group struct {
	wire.GroupStatus
	State State
	// HasKeys says that the group is a shard, and not a retired one.
	HasKeys bool
	// UnderReplicated says that the group has fewer live replicas than it should.
	UnderReplicated bool
	// Change describes the group's move, split or merge. It is empty if there is none.
	Change string

	liveReplicas int
}

func (g Group) hasMajority() bool { return g.liveReplicas >= txn.Majority(len(g.Replicas)) }

// Groups lists the shards, the coordinators, the catalog and the retired shards,
// under the names that lists show.
func Groups(status *wire.StatusReply) []wire.GroupStatus {
	groups := slices.Concat(status.Shards, status.Coordinators, []wire.GroupStatus{status.Catalog})
	groups[len(groups)-1].Name = strings.TrimPrefix(status.Catalog.Name, "the ")
	for _, g := range status.Retired {
		g.Name = "retired " + g.Name
		groups = append(groups, g)
	}
	return groups
}

// Of judges a status.
func Of(status *wire.StatusReply) *Report {
	r := &Report{Nodes: make([]Node, len(status.Nodes)), status: status, nodes: make(map[txn.NodeID]*Node)}
	for i, n := range status.Nodes {
		r.Nodes[i] = Node{NodeStatus: n, Condition: conditionOf(n)}
		r.nodes[n.ID] = &r.Nodes[i]
		switch r.Nodes[i].Condition {
		case NodeDown:
			r.Down = append(r.Down, nodeName(n.ID))
		case NodeDiskLow:
			r.DiskLow = append(r.DiskLow, nodeName(n.ID))
		case NodeLive, NodeJoining:
		}
	}

	shardsEnd := len(status.Shards)
	coordinatorsEnd := shardsEnd + len(status.Coordinators)
	for i, s := range Groups(status) {
		g := r.judgeGroup(s)
		g.HasKeys = i < shardsEnd
		r.addGroup(g)
	}
	r.Shards = slices.Clip(r.Groups[:shardsEnd])
	r.Coordinators = slices.Clip(r.Groups[shardsEnd:coordinatorsEnd])
	r.Catalog = r.Groups[coordinatorsEnd]
	r.Retired = r.Groups[coordinatorsEnd+1:]
	return r
}

func conditionOf(n wire.NodeStatus) Condition {
	switch {
	case n.Joining:
		return NodeJoining
	case !n.Live:
		return NodeDown
	case n.DiskLow:
		return NodeDiskLow
	}
	return NodeLive
}

func (r *Report) judgeGroup(status wire.GroupStatus) Group {
	g := Group{GroupStatus: status, Change: Change(status)}
	for _, id := range g.Replicas {
		if n := r.nodes[id]; n != nil && n.Live {
			g.liveReplicas++
		}
	}
	g.UnderReplicated = !r.singleNode() && g.liveReplicas < r.status.Replicas
	switch {
	case g.Leader == 0 || !g.hasMajority(): // A leader may have yet to notice that it lost its majority.
		g.State = Unavailable
	case g.UnderReplicated || g.Differs:
		g.State = Degraded
	default:
		g.State = Healthy
	}
	return g
}

// addGroup adds a group to the lists that it belongs in, and to the counts of its nodes.
func (r *Report) addGroup(g Group) {
	r.Groups = append(r.Groups, g)
	if g.State == Unavailable {
		r.Unavailable = append(r.Unavailable, g.Name)
	}
	if g.UnderReplicated {
		r.UnderReplicated = append(r.UnderReplicated, g.Name)
	}
	if g.Differs {
		r.Differing = append(r.Differing, g.Name)
	}
	for _, id := range g.Replicas {
		n := r.nodes[id]
		if n == nil {
			continue
		}
		n.ReplicaCount++
		if id == g.Leader {
			n.LeaderCount++
		}
	}
}

// singleNode reports a cluster of one, which is a way to run kvd and not a fault.
func (r *Report) singleNode() bool { return len(r.Nodes) == 1 }

// State judges the cluster. A node that is down counts only through its
// replicas, so the cluster is healthy again once those have been replaced.
func (r *Report) State() State {
	switch {
	case len(r.Unavailable) > 0:
		return Unavailable
	case len(r.UnderReplicated)+len(r.Differing)+len(r.DiskLow) > 0:
		return Degraded
	}
	return Healthy
}

// String is the state and its causes, in one line however large the cluster.
func (r *Report) String() string {
	if r.State() == Healthy {
		return string(Healthy)
	}
	var troubles []string
	note := func(trouble string, names []string) {
		if len(names) > 0 {
			troubles = append(troubles, trouble+": "+abridge(names))
		}
	}
	note("down", r.Down)
	note("short of disk", r.DiskLow)
	note("no working leader", r.Unavailable)
	note("replicas differ", r.Differing)
	if len(r.UnderReplicated) == len(r.Groups) {
		note("under-replicated", []string{"every group"})
	} else {
		note("under-replicated", r.UnderReplicated)
	}
	return fmt.Sprintf("%s (%s)", r.State(), strings.Join(troubles, "; "))
}

// usable reports whether a node can be given replicas, now or once it has joined.
func usable(n wire.NodeStatus) bool { return (n.Live || n.Joining) && !n.DiskLow && !Leaving(n) }

// Leaving reports whether a node has been told to give up its replicas.
func Leaving(n wire.NodeStatus) bool {
	return catalog.NodeState(n.State) == catalog.Draining || catalog.NodeState(n.State) == catalog.Removing
}

// Without returns a warning if the cluster would have too few nodes for every replica
// without the given node, and otherwise the empty string.
func Without(status *wire.StatusReply, node txn.NodeID) string {
	left := 0
	for _, n := range status.Nodes {
		if n.ID != node && n.Live && !Leaving(n) {
			left++
		}
	}
	if left >= status.Replicas {
		return ""
	}
	return fmt.Sprintf("with %s left to hold them, groups have fewer than their %d replicas; %s", Count(left, "live node"), status.Replicas, addNodes(status.Replicas-left))
}

// Boundary returns the shard that holds key, and whether it starts there.
func Boundary(status *wire.StatusReply, key []byte) (shard wire.GroupStatus, starts bool) {
	if i := slices.IndexFunc(status.Shards, func(g wire.GroupStatus) bool { return g.Range.Contains(key) }); i >= 0 {
		shard = status.Shards[i]
	}
	return shard, len(key) > 0 && bytes.Equal(shard.Range.Start, key)
}
