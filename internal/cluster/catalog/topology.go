// Package catalog knows what the whole cluster shares: which nodes and groups
// there are, which shard has which keys, and what time it is in the serial order.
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
// versions, and every node keeps the latest that it has heard of. A stale one
// costs a retry and no more, since each shard knows its own keys.
//
// A Topology that has been shared is never changed: see Next.
type Topology struct {
	Cluster txn.ClusterID `json:"cluster,string"`
	Version txn.Version   `json:"version"`
	// Replicas is how many each group should have, if there are that many nodes.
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
	// Decisions are the latest on administrative requests, oldest first. Those of the
	// versions up to DecisionsAfter have been dropped.
	Decisions      []Decision  `json:"decisions,omitempty"`
	DecisionsAfter txn.Version `json:"decisions_after,omitempty"`
}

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
	// Joining says that it has been admitted, and has yet to answer the steward.
	Joining bool `json:"joining,omitempty"`
}

// Group is a Raft group.
type Group struct {
	ID   txn.GroupID `json:"id"`
	Name string      `json:"name"`
	// Born is the version that made it, and Placed the last that gave it a Target.
	Born   txn.Version `json:"born"`
	Placed txn.Version `json:"placed"`
	// Members were its voters when it last came to rest.
	Members []txn.Member `json:"members"`
	// Target is the voters that it is moving to, if it is.
	Target []txn.Member `json:"target,omitempty"`
	// Strays are from targets that were given up on the way. They may be voters.
	Strays []txn.Member `json:"strays,omitempty"`
	// Preferred is the node that leads whenever it can.
	Preferred txn.NodeID `json:"preferred"`
}

// Moving reports whether the group has a Target.
func (g *Group) Moving() bool { return len(g.Target) > 0 }

// Intended returns the voters that the group will come to rest with.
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

// Shard is a group that holds a range of keys.
type Shard struct {
	Group
	Keys txn.Range `json:"keys"`
	// Generation is the version that its last split or merge, made or given up,
	// was carried out under. The shard has logged the same number.
	Generation txn.Version `json:"generation"`
	// Pinned says that a person chose where it starts.
	Pinned bool `json:"pinned,omitempty"`
	// Change is its split, or its merge with the next shard, if one is under way.
	Change *Change `json:"change,omitempty"`
}

// Phase is how far a Change has come. Package steward describes the steps.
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
	// Version recorded the phase, and is the generation of its commands.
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
	ok := t.Cluster != 0 && t.Version > 0 && t.Replicas > 0 && len(t.Coordinators) > 0 && len(t.Coordinators) <= txn.MaxCoordinators && len(t.Shards) > 0
	for i, node := range t.Nodes {
		ok = ok && node.ID > 0 && node.ID <= t.LastNode && (i == 0 || t.Nodes[i-1].ID < node.ID)
	}
	seen := make(map[txn.GroupID]bool)
	for g := range t.Groups() {
		ok = ok && g.ID > 0 && g.ID <= t.LastGroup && !seen[g.ID] && len(g.Members) > 0
		ok = ok && !slices.ContainsFunc(g.Hosts(), func(m txn.Member) bool { return t.Node(m.Node) == nil })
		seen[g.ID] = true
	}
	var end []byte
	for i, s := range t.Shards {
		last := i == len(t.Shards)-1
		ok = ok && bytes.Equal(s.Keys.Start, end) && !s.Keys.Empty() && last == (len(s.Keys.End) == 0) && (!last || !s.Merging())
		end = s.Keys.End
	}
	if !ok {
		return txn.Invalid.Errorf("the topology is inconsistent")
	}
	return nil
}

// Groups yields the shards, the coordinators, the catalog and the retired shards.
func (t *Topology) Groups() iter.Seq[*Group] {
	return func(yield func(*Group) bool) {
		more := true
		for i := 0; more && i < len(t.Shards); i++ {
			more = yield(&t.Shards[i].Group)
		}
		for i := 0; more && i < len(t.Coordinators); i++ {
			more = yield(&t.Coordinators[i])
		}
		more = more && yield(&t.Catalog)
		for i := 0; more && i < len(t.Retired); i++ {
			more = yield(&t.Retired[i].Group)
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
	if i := sort.Search(len(t.Nodes), func(i int) bool { return t.Nodes[i].ID >= id }); i < len(t.Nodes) && t.Nodes[i].ID == id {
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

// ShardIndex returns the place in Shards of the group with an id, or -1.
func (t *Topology) ShardIndex(id txn.GroupID) int {
	return slices.IndexFunc(t.Shards, func(s Shard) bool { return s.ID == id })
}

// IndexOf returns the place in Shards of the shard that holds key.
func (t *Topology) IndexOf(key []byte) int {
	return sort.Search(len(t.Shards), func(i int) bool { return bytes.Compare(t.Shards[i].Keys.Start, key) > 0 }) - 1
}

// ShardOf returns the shard that holds key.
func (t *Topology) ShardOf(key []byte) *Shard { return &t.Shards[t.IndexOf(key)] }

// ShardsOf returns the shards that hold keys of r, which is not empty.
func (t *Topology) ShardsOf(r txn.Range) []Shard {
	last := len(t.Shards) - 1
	if len(r.End) > 0 {
		if last = t.IndexOf(r.End); bytes.Equal(t.Shards[last].Keys.Start, r.End) {
			last--
		}
	}
	return t.Shards[t.IndexOf(r.Start) : last+1]
}

// Locate yields those shards, each with its part of r.
func (t *Topology) Locate(r txn.Range) iter.Seq2[txn.GroupID, txn.Range] {
	return func(yield func(txn.GroupID, txn.Range) bool) {
		shards := t.ShardsOf(r)
		for i := 0; i < len(shards) && yield(shards[i].ID, r.Intersect(shards[i].Keys)); {
			i++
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

// ChangeOf returns the split or merge that the shard at a place is part of, or nil.
func (t *Topology) ChangeOf(i int) *Change {
	if i > 0 && t.Shards[i-1].Merging() {
		return t.Shards[i-1].Change
	}
	return t.Shards[i].Change
}

// Foresees reports whether a group is one that this version has yet to list.
func (t *Topology) Foresees(id txn.GroupID) bool {
	return id > t.LastGroup || slices.ContainsFunc(t.Shards, func(s Shard) bool { return s.Change != nil && s.Change.Child == id })
}
