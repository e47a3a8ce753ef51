// Package health judges a cluster from its status: what is wrong, and what is
// being done about it. kvctl, the API, the dashboard and the metrics all ask
// here, so that they agree.
package health

import (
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

// Report is the judgement of one status.
type Report struct {
	// Down and DiskLow name nodes.
	Down, DiskLow []string
	// Unavailable names the groups without a leader that has a majority, and
	// UnderReplicated those with too few live replicas. A group may be in both.
	Unavailable, UnderReplicated []string
	// Differing names the groups whose replicas are not alike.
	Differing []string

	status *wire.StatusReply
	groups []wire.GroupStatus
	live   map[txn.NodeID]bool
	shares map[txn.NodeID]Share
}

// Share counts the groups that a node has a replica of, and those that it leads.
type Share struct{ Replicas, Leads int }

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
	r := &Report{status: status, groups: Groups(status), live: make(map[txn.NodeID]bool), shares: make(map[txn.NodeID]Share)}
	for _, n := range status.Nodes {
		r.live[n.ID] = n.Live
		if !n.Live && !n.Joining {
			r.Down = append(r.Down, nodeName(n.ID))
		} else if n.DiskLow {
			r.DiskLow = append(r.DiskLow, nodeName(n.ID))
		}
	}
	for _, g := range r.groups {
		if r.Group(g) == Unavailable {
			r.Unavailable = append(r.Unavailable, g.Name)
		}
		if r.Short(g) {
			r.UnderReplicated = append(r.UnderReplicated, g.Name)
		}
		if g.Differs {
			r.Differing = append(r.Differing, g.Name)
		}
		for _, node := range g.Replicas {
			share := r.shares[node]
			if share.Replicas++; node == g.Leader {
				share.Leads++
			}
			r.shares[node] = share
		}
	}
	return r
}

func (r *Report) liveReplicas(g wire.GroupStatus) (n int) {
	for _, node := range g.Replicas {
		if r.live[node] {
			n++
		}
	}
	return n
}

// alone reports a cluster of one, which is a way to run kvd and not a fault.
func (r *Report) alone() bool { return len(r.status.Nodes) == 1 }

// Short reports whether a group has fewer live replicas than it should.
func (r *Report) Short(g wire.GroupStatus) bool {
	return !r.alone() && r.liveReplicas(g) < r.status.Replicas
}

func (r *Report) hasMajority(g wire.GroupStatus) bool { return 2*r.liveReplicas(g) > len(g.Replicas) }

// Group judges one group.
func (r *Report) Group(g wire.GroupStatus) State {
	switch {
	case g.Leader == 0 || !r.hasMajority(g): // a leader that has just lost its majority has yet to notice
		return Unavailable
	case r.Short(g) || g.Differs:
		return Degraded
	}
	return Healthy
}

// Share says what a node holds.
func (r *Report) Share(node txn.NodeID) Share { return r.shares[node] }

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
			troubles = append(troubles, trouble+": "+some(names))
		}
	}
	note("down", r.Down)
	note("short of disk", r.DiskLow)
	note("no working leader", r.Unavailable)
	note("replicas differ", r.Differing)
	if len(r.UnderReplicated) == len(r.groups) {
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

// Without warns if the other nodes are too few for every replica. Otherwise it
// returns nothing.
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
	return shard, len(key) > 0 && string(shard.Range.Start) == string(key)
}
