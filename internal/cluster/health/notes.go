package health

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// The bounds that keep a report short.
const (
	maxNames     = 3
	maxNodeNotes = 5
)

// Notes says in a few sentences what the cluster is doing, what it is waiting
// for, and what only an operator can do.
func (r *Report) Notes() []string {
	var nodes []string
	for _, n := range r.status.Nodes {
		if note := r.NodeNote(n); note != "" {
			nodes = append(nodes, note)
		}
	}
	if more := len(nodes) - maxNodeNotes; more > 0 {
		nodes = append(nodes[:maxNodeNotes], Count(more, "other node")+" down, joining or leaving; see 'kvctl node list'")
	}
	anyGroup := func(wire.GroupStatus) bool { return true }
	notes := []string{r.majorityNote(), r.differenceNote()}
	notes = append(notes, nodes...)
	notes = append(notes, r.roomNote(), r.timeNote(), r.clocksNote(), r.Changes(anyGroup))
	return slices.DeleteFunc(notes, func(note string) bool { return note == "" })
}

func (r *Report) majorityNote() string {
	var lost []string
	for _, g := range r.Groups {
		if !g.hasMajority() {
			lost = append(lost, g.Name)
		}
	}
	switch {
	case len(lost) > 0:
		return "nothing can repair " + abridge(lost) + " without a majority; bring the nodes back, or restore a backup"
	case len(r.Unavailable) > 0:
		return "electing a leader for " + abridge(r.Unavailable)
	}
	return ""
}

func (r *Report) differenceNote() string {
	var refilling []string
	for _, g := range r.Groups {
		for _, node := range g.Quarantined {
			refilling = append(refilling, g.Name+" on "+nodeName(node))
		}
	}
	switch {
	case len(refilling) > 0:
		return "refilling " + abridge(refilling) + ", which held wrong data and serves nothing meanwhile"
	case len(r.Differing) > 0:
		return "the replicas of " + abridge(r.Differing) + " differed when they were last compared; see 'kvctl check'"
	}
	return ""
}

// NodeNote says what is to become of one of the report's nodes, if it is down, joining
// or leaving.
func (r *Report) NodeNote(n wire.NodeStatus) string {
	name := nodeName(n.ID)
	hosted := r.nodes[n.ID].ReplicaCount
	replicas := Count(hosted, "replica")
	down := fmt.Sprintf("%s has been down for %v", name, n.Silent.Round(time.Second))
	switch wait := r.status.DeadAfter - n.Silent; {
	case Leaving(n) && (hosted > 0 || catalog.NodeState(n.State) == catalog.Removing):
		return fmt.Sprintf("%s %s: %s left", n.State, name, replicas)
	case Leaving(n):
		return fmt.Sprintf("%s is drained; 'kvctl node remove %d' removes it, and 'kvctl node drain %[2]d --cancel' uses it again", name, n.ID)
	case n.Live:
		return ""
	case n.Joining:
		return name + " is joining"
	case hosted == 0:
		return fmt.Sprintf("%s, and holds nothing; if it is gone for good, run 'kvctl node remove %d'", down, n.ID)
	case !r.Catalog.hasMajority() || !r.replaceable(n.ID):
		return fmt.Sprintf("%s, and its %s cannot be replaced; bring it back", down, replicas)
	case wait > 0:
		return fmt.Sprintf("%s; waiting another %v before replacing its %s", down, max(wait.Round(time.Second), time.Second), replicas)
	default:
		return fmt.Sprintf("%s; replacing its %s", down, replicas)
	}
}

// replaceable reports whether any of a node's replicas has somewhere to go.
func (r *Report) replaceable(node txn.NodeID) bool {
	return slices.ContainsFunc(r.Groups, func(g Group) bool {
		return slices.Contains(g.Replicas, node) && g.hasMajority() && r.hasRoom(g)
	})
}

// hasRoom reports whether some node could take another replica of the group.
func (r *Report) hasRoom(g Group) bool {
	return slices.ContainsFunc(r.status.Nodes, func(n wire.NodeStatus) bool { return usable(n) && !slices.Contains(g.Replicas, n.ID) })
}

func (r *Report) roomNote() string {
	if r.singleNode() && r.status.Replicas > 1 {
		return "one node holds the only copy; to survive its loss, " + addNodes(r.status.Replicas-1)
	}
	missing := 0
	for _, g := range r.Groups {
		if g.UnderReplicated && g.hasMajority() && !r.hasRoom(g) {
			missing = max(missing, r.status.Replicas-g.liveReplicas)
		}
	}
	if missing == 0 || !r.Catalog.hasMajority() {
		return ""
	}
	return fmt.Sprintf("too few nodes can take replicas to keep %d of each group; %s", r.status.Replicas, addNodes(missing))
}

// Changes describes the moves, splits and merges under way among some groups.
func (r *Report) Changes(among func(wire.GroupStatus) bool) string {
	var changes []string
	for _, g := range r.Groups {
		if g.Change != "" && among(g.GroupStatus) {
			changes = append(changes, g.Name+" is "+g.Change)
		}
	}
	return abridge(changes)
}

// Change describes a group's move, split or merge, if it has one.
func Change(g wire.GroupStatus) string {
	switch {
	case len(g.Target) > 0 && g.Copied > 0:
		// Bytes estimates compressed data, so it is no total to count up to.
		return fmt.Sprintf("moving to %s (%s sent; %s on disk)", IDs(g.Target), humanize.IBytes(uint64(g.Copied)), humanize.IBytes(g.Bytes))
	case len(g.Target) > 0:
		return "moving to " + IDs(g.Target)
	case catalog.Phase(g.Phase) == catalog.Splitting:
		return "splitting"
	case g.Phase != "":
		return fmt.Sprintf("merging (%s)", g.Phase)
	}
	return ""
}

// IDs writes nodes as 1,2,3.
func IDs(nodes []txn.NodeID) string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(nodes), "[]"), " ", ",")
}

// Count writes a number of things.
func Count(n int, noun string) string { return english.Plural(n, noun, "") }

func nodeName(id txn.NodeID) string { return fmt.Sprintf("node %d", id) }

func addNodes(n int) string { return "add " + Count(n, "node") + " with 'kvd serve --join'" }

// abridge joins the first few items, and counts the rest.
func abridge(items []string) string {
	if more := len(items) - maxNames; more > 0 {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:maxNames], ", "), more)
	}
	return strings.Join(items, ", ")
}
