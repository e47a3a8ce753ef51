package txn

import "slices"

// Version numbers the states of a cluster's topology, from 1.
type Version uint64

// RunID is drawn at random each time that a node starts. It is zero for a node whose
// build has none.
type RunID uint64

// Member is one replica of a group. A node that leaves a group and returns has
// forgotten its votes and its log, so it returns as another member.
type Member struct {
	Node NodeID `msg:"n" json:"node"`
	// Since is the version of the topology that placed the replica.
	Since Version `msg:"s" json:"since"`
}

// Majority returns the fewest of so many voters that are more than half of them.
func Majority(voters int) int { return voters/2 + 1 }

// NodesOf returns the members' nodes.
func NodesOf(members []Member) []NodeID {
	nodes := make([]NodeID, len(members))
	for i, m := range members {
		nodes[i] = m.Node
	}
	return nodes
}

// SortedNodesOf returns the members' nodes in the order of their ids.
func SortedNodesOf(members []Member) []NodeID { return slices.Sorted(slices.Values(NodesOf(members))) }

// MemberOn returns the member on a node, if there is one.
func MemberOn(members []Member, node NodeID) (Member, bool) {
	if i := slices.IndexFunc(members, func(m Member) bool { return m.Node == node }); i >= 0 {
		return members[i], true
	}
	return Member{}, false
}
