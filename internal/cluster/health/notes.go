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
	notes := slices.Concat([]string{r.majorityNote(), r.differenceNote()}, nodes, []string{r.roomNote(), r.timeNote(), r.clocksNote(), r.Changes(func(wire.GroupStatus) bool { return true })})
	return slices.DeleteFunc(notes, func(note string) bool { return note == "" })
}

func (r *Report) majorityNote() string {
	var lost []string
	for _, g := range r.groups {
		if !r.hasMajority(g) {
			lost = append(lost, g.Name)
		}
	}
	switch {
	case len(lost) > 0:
		return "nothing can repair " + some(lost) + " without a majority; bring the nodes back, or restore a backup"
	case len(r.Unavailable) > 0:
		return "electing a leader for " + some(r.Unavailable)
	}
	return ""
}

func (r *Report) differenceNote() string {
	var refilling []string
	for _, g := range r.groups {
		for _, node := range g.Quarantined {
			refilling = append(refilling, g.Name+" on "+nodeName(node))
		}
	}
	switch {
	case len(refilling) > 0:
		return "refilling " + some(refilling) + ", which held wrong data and serves nothing meanwhile"
	case len(r.Differing) > 0:
		return "the replicas of " + some(r.Differing) + " differed when they were last compared; see 'kvctl check'"
	}
	return ""
}

// NodeNote says what is to become of a node that is down, joining or leaving.
func (r *Report) NodeNote(n wire.NodeStatus) string {
	name, held := nodeName(n.ID), r.shares[n.ID].Replicas
	replicas, down := Count(held, "replica"), fmt.Sprintf("%s has been down for %v", name, n.Silent.Round(time.Second))
	switch wait := r.status.DeadAfter - n.Silent; {
	case Leaving(n) && (held > 0 || catalog.NodeState(n.State) == catalog.Removing):
		return fmt.Sprintf("%s %s: %s left", n.State, name, replicas)
	case Leaving(n):
		return fmt.Sprintf("%s is drained; 'kvctl node remove %d' removes it, and 'kvctl node drain %[2]d --cancel' uses it again", name, n.ID)
	case n.Live:
		return ""
	case n.Joining:
		return name + " is joining"
	case held == 0:
		return fmt.Sprintf("%s, and holds nothing; if it is gone for good, run 'kvctl node remove %d'", down, n.ID)
	case !r.hasMajority(r.status.Catalog) || !r.replaceable(n.ID):
		return fmt.Sprintf("%s, and its %s cannot be replaced; bring it back", down, replicas)
	case wait > 0:
		return fmt.Sprintf("%s; waiting another %v before replacing its %s", down, max(wait.Round(time.Second), time.Second), replicas)
	default:
		return fmt.Sprintf("%s; replacing its %s", down, replicas)
	}
}

// replaceable reports whether any of a node's replicas has somewhere to go.
func (r *Report) replaceable(node txn.NodeID) bool {
	return slices.ContainsFunc(r.groups, func(g wire.GroupStatus) bool {
		return slices.Contains(g.Replicas, node) && r.hasMajority(g) && r.hasRoom(g)
	})
}

func (r *Report) hasRoom(g wire.GroupStatus) bool {
	return slices.ContainsFunc(r.status.Nodes, func(n wire.NodeStatus) bool { return usable(n) && !slices.Contains(g.Replicas, n.ID) })
}

func (r *Report) roomNote() string {
	if r.alone() && r.status.Replicas > 1 {
		return "one node holds the only copy; to survive its loss, " + addNodes(r.status.Replicas-1)
	}
	missing := 0
	for _, g := range r.groups {
		if r.Short(g) && r.hasMajority(g) && !r.hasRoom(g) {
			missing = max(missing, r.status.Replicas-r.liveReplicas(g))
		}
	}
	if missing == 0 || !r.hasMajority(r.status.Catalog) {
		return ""
	}
	return fmt.Sprintf("too few nodes can take replicas to keep %d of each group; %s", r.status.Replicas, addNodes(missing))
}

// Changes describes the moves, splits and merges under way among some groups.
func (r *Report) Changes(among func(wire.GroupStatus) bool) string {
	var changes []string
	for _, g := range r.groups {
		if change := Change(g); change != "" && among(g) {
			changes = append(changes, g.Name+" is "+change)
		}
	}
	return some(changes)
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

func some(items []string) string {
	if more := len(items) - maxNames; more > 0 {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:maxNames], ", "), more)
	}
	return strings.Join(items, ", ")
}
