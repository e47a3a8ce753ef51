package catalog

import (
	"bytes"
	"encoding/json"
	"fmt"
	"iter"
	"slices"
	"sort"

	"github.com/kvd-db/kvd/txn"
)

// Topology is one version of the cluster's layout. The catalog's log orders the
// versions, and every node keeps the latest that it has heard of.
//
// A Topology that has been shared is never changed: see Next.
type Topology struct {
	Cluster txn.ClusterID `json:"cluster,string"`
	Version txn.Version   `json:"version"`
	// Replicas is how many replicas each group should have, if there are that many nodes.
	Replicas int `json:"replicas"`
	// LastNode and LastGroup are the highest ids given out. None is given twice.
	LastNode  txn.NodeID  `json:"last_node"`
	LastGroup txn.GroupID `json:"last_group"`

	Nodes        []Node  `json:"nodes"` // by id
	Catalog      Group   `json:"catalog"`
	Coordinators []Group `json:"coordinators"`
	Shards       []Shard `json:"shards"` // by key
	// Retired shards have been merged away, and stay only to answer for the
	// commits that they logged.
	Retired []Shard `json:"retired,omitempty"`
	// Forgotten is at or above the birth of every transaction that a shard which
	// no longer exists has committed.
	Forgotten txn.Timestamp `json:"forgotten,string"`
	// Decisions are the latest decisions on administrative requests, oldest first.
	// Those of the versions up to DecisionsAfter have been dropped.
	Decisions      []Decision  `json:"decisions,omitempty"`
	DecisionsAfter txn.Version `json:"decisions_after,omitempty"`
}

// FirstVersion is the version of the topology that a cluster is founded with.
const FirstVersion txn.Version = 1

// Incarnation is drawn at random for each new data directory. It is how a
// wiped node differs from the member that used to be at its address.
type Incarnation uint64

// NodeState says whether a node is to have replicas.
type NodeState string

// The states.
const (
	Active NodeState = "active"
	// Draining nodes give up their replicas, and stay in the cluster.
	Draining NodeState = "draining"
	// Removing nodes give up their replicas, and then leave it.
	Removing NodeState = "removing"
)

// Node is a member of the cluster.
type Node struct {
	ID          txn.NodeID  `json:"id"`
	Incarnation Incarnation `json:"incarnation,string"`
	Address     string      `json:"address"`
	Zone        string      `json:"zone,omitempty"`
	State       NodeState   `json:"state"`
	// Joining says that the node has been admitted, and has yet to answer the controller.
	Joining bool `json:"joining,omitempty"`
}

// Group is a Raft group.
type Group struct {
	ID   txn.GroupID `json:"id"`
	Name string      `json:"name"`
	// Born is the version that made the group. Placed is the last version that gave it
	// a Target, or else Born.
	Born   txn.Version `json:"born"`
	Placed txn.Version `json:"placed"`
	// Members are the group's voters, as of the end of its last move.
	Members []txn.Member `json:"members"`
	// Target is the voters that the group is moving to. It is empty between moves.
	Target []txn.Member `json:"target,omitempty"`
	// Strays are the members of targets that were replaced before they were reached.
	// They may have become voters.
	Strays []txn.Member `json:"strays,omitempty"`
	// Preferred is the node that leads whenever it can.
	Preferred txn.NodeID `json:"preferred"`
}

// Moving reports whether the group has a Target.
func (g *Group) Moving() bool { return len(g.Target) > 0 }

// Intended returns the voters that the group will have once any move has ended.
func (g *Group) Intended() []txn.Member {
	if g.Moving() {
		return g.Target
	}
	return g.Members
}

// Hosts returns every member that must keep a replica.
func (g *Group) Hosts() []txn.Member {
	hosts := slices.Clip(g.Members)
	for _, m := range slices.Concat(g.Target, g.Strays) {
		if !slices.Contains(hosts, m) {
			hosts = append(hosts, m)
		}
	}
	return hosts
}

// HostedOn reports whether a node must keep a replica of the group.
func (g *Group) HostedOn(node txn.NodeID) bool {
	_, hosted := txn.MemberOn(g.Hosts(), node)
	return hosted
}

// Shard is a group that holds a range of keys.
type Shard struct {
	Group
	Keys txn.Range `json:"keys"`
	// Generation is the version of the shard's last split or merge, even if that was
	// given up. The shard has logged the same number.
	Generation txn.Version `json:"generation"`
	// Pinned says that a person chose where the shard starts.
	Pinned bool `json:"pinned,omitempty"`
	// Change is the shard's split, or its merge with the next shard, if one is under way.
	Change *Change `json:"change,omitempty"`
}

// Phase is how far a Change has come. Package controller describes the steps.
type Phase string

// The phases.
const (
	Splitting Phase = "splitting"
	Gathering Phase = "gathering"
	Freezing  Phase = "freezing"
	Absorbing Phase = "absorbing"
	Thawing   Phase = "thawing"
)

// Change is a split or a merge under way.
type Change struct {
	Phase Phase `json:"phase"`
	// Version is the version that recorded the phase. The shards' commands carry it as
	// their generation.
	Version txn.Version `json:"version"`
	// Key, Child and Pin describe the shard that a split makes.
	Key   []byte      `json:"key,omitempty"`
	Child txn.GroupID `json:"child,omitempty"`
	Pin   bool        `json:"pin,omitempty"`
}

// Encode returns the topology in JSON.
func (t *Topology) Encode() []byte {
	text, err := json.Marshal(t)
	if err != nil {
		panic(fmt.Sprintf("catalog: encoding a topology: %v", err)) // no field can fail
	}
	return text
}

// Decode is the inverse of Encode.
func Decode(text []byte) (*Topology, error) {
	var t Topology
	if err := json.Unmarshal(text, &t); err != nil {
		return nil, txn.Invalid.Errorf("unreadable topology: %v", err)
	}
	return &t, t.Check()
}

// Check refuses a topology that could not route every key and id to its nodes.
func (t *Topology) Check() error {
	if !t.validCounts() || !t.validNodes() || !t.validGroups() || !t.validShards() {
		return txn.Invalid.Errorf("the topology is inconsistent")
	}
	return nil
}

func (t *Topology) validCounts() bool {
	numbered := t.Cluster != 0 && t.Version > 0 && t.Replicas > 0
	coordinated := len(t.Coordinators) > 0 && len(t.Coordinators) <= txn.MaxCoordinators
	return numbered && coordinated && len(t.Shards) > 0
}

// validNodes reports whether the nodes have ids that were given out, in rising order.
func (t *Topology) validNodes() bool {
	var previous txn.NodeID
	for _, node := range t.Nodes {
		if node.ID <= previous || node.ID > t.LastNode {
			return false
		}
		previous = node.ID
	}
	return true
}

// validGroups reports whether each group has an id of its own, and members on known nodes.
func (t *Topology) validGroups() bool {
	onUnknownNode := func(m txn.Member) bool { return t.Node(m.Node) == nil }
	seen := make(map[txn.GroupID]bool)
	for g := range t.Groups() {
		if g.ID == 0 || g.ID > t.LastGroup || seen[g.ID] {
			return false
		}
		if len(g.Members) == 0 || slices.ContainsFunc(g.Hosts(), onUnknownNode) {
			return false
		}
		seen[g.ID] = true
	}
	return true
}

// validShards reports whether the shards cover all keys, without a gap or an overlap.
func (t *Topology) validShards() bool {
	var previousEnd []byte
	for i, s := range t.Shards {
		if !bytes.Equal(s.Keys.Start, previousEnd) || s.Keys.Empty() {
			return false
		}
		last := i == len(t.Shards)-1
		unbounded := len(s.Keys.End) == 0
		if last != unbounded || last && s.Merging() {
			return false
		}
		previousEnd = s.Keys.End
	}
	return true
}

// Groups yields the shards, the coordinators, the catalog and the retired shards.
func (t *Topology) Groups() iter.Seq[*Group] {
	return func(yield func(*Group) bool) {
		for i := range t.Shards {
			if !yield(&t.Shards[i].Group) {
				return
			}
		}
		for i := range t.Coordinators {
			if !yield(&t.Coordinators[i]) {
				return
			}
		}
		if !yield(&t.Catalog) {
			return
		}
		for i := range t.Retired {
			if !yield(&t.Retired[i].Group) {
				return
			}
		}
	}
}

// Group returns the group with an id, or nil.
func (t *Topology) Group(id txn.GroupID) *Group {
	for g := range t.Groups() {
		if g.ID == id {
			return g
		}
	}
	return nil
}

// Node returns the node with an id, or nil.
func (t *Topology) Node(id txn.NodeID) *Node {
	i := sort.Search(len(t.Nodes), func(i int) bool { return t.Nodes[i].ID >= id })
	if i < len(t.Nodes) && t.Nodes[i].ID == id {
		return &t.Nodes[i]
	}
	return nil
}

// Find returns the node that has the given data directory, or nil.
func (t *Topology) Find(incarnation Incarnation) *Node {
	if i := slices.IndexFunc(t.Nodes, func(n Node) bool { return n.Incarnation == incarnation }); i >= 0 {
		return &t.Nodes[i]
	}
	return nil
}

// ShardIndex returns the index in Shards of the group with an id, or -1.
func (t *Topology) ShardIndex(id txn.GroupID) int {
	return slices.IndexFunc(t.Shards, func(s Shard) bool { return s.ID == id })
}

// IndexOf returns the index in Shards of the shard that holds key.
func (t *Topology) IndexOf(key []byte) int {
	return sort.Search(len(t.Shards), func(i int) bool { return bytes.Compare(t.Shards[i].Keys.Start, key) > 0 }) - 1
}

// ShardOf returns the shard that holds key.
func (t *Topology) ShardOf(key []byte) *Shard { return &t.Shards[t.IndexOf(key)] }

// ShardsOf returns the shards that hold keys of r, which is not empty.
func (t *Topology) ShardsOf(r txn.Range) []Shard {
	last := len(t.Shards) - 1
	if len(r.End) > 0 {
		last = t.IndexOf(r.End)
		if bytes.Equal(t.Shards[last].Keys.Start, r.End) {
			last--
		}
	}
	return t.Shards[t.IndexOf(r.Start) : last+1]
}

// Locate yields the shards that hold keys of r, each with its part of r.
func (t *Topology) Locate(r txn.Range) iter.Seq2[txn.GroupID, txn.Range] {
	return func(yield func(txn.GroupID, txn.Range) bool) {
		shards := t.ShardsOf(r)
		for i := range shards {
			if !yield(shards[i].ID, r.Intersect(shards[i].Keys)) {
				return
			}
		}
	}
}

// CoordinatorOf returns the only group that may decide a cross-shard
// transaction, or nil if this version does not have it.
func (t *Topology) CoordinatorOf(id txn.ID) *Group {
	if id.Coordinator() >= len(t.Coordinators) {
		return nil
	}
	return &t.Coordinators[id.Coordinator()]
}

// Merging reports whether the shard is taking in the next one.
func (s *Shard) Merging() bool { return s.Change != nil && s.Change.Phase != Splitting }

// ChangeOf returns the split or merge that shard i is part of, or nil.
func (t *Topology) ChangeOf(i int) *Change {
	if i > 0 && t.Shards[i-1].Merging() {
		return t.Shards[i-1].Change
	}
	return t.Shards[i].Change
}

// YetToList reports whether a group is newer than this version, or is the child of a
// split that this version has not ended.
func (t *Topology) YetToList(id txn.GroupID) bool {
	return id > t.LastGroup || slices.ContainsFunc(t.Shards, func(s Shard) bool { return s.Change != nil && s.Change.Child == id })
}
