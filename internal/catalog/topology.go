// Package catalog knows what the whole cluster shares: which nodes and groups
// there are, which shard has which keys, and what time it is in the serial order.
package catalog

import (
	"bytes"
	"fmt"
	"iter"
	"slices"
	"sort"

	"github.com/kvd-db/kvd/txn"
)

const (
	defaultReplicas = 3
	maxShards       = 256
)

// Incarnation is drawn at random for each new data directory. It is how a
// wiped node differs from the member that used to be at its address.
type Incarnation uint64

// Node is a member of the cluster.
type Node struct {
	ID          txn.NodeID  `json:"id"`
	Incarnation Incarnation `json:"incarnation,string"`
	Address     string      `json:"address"`
}

// Group is a Raft group. Its first member leads whenever it can.
type Group struct {
	ID      txn.GroupID  `json:"id"`
	Name    string       `json:"name"`
	Members []txn.NodeID `json:"members"`
}

// Shard is a group that holds the keys from Start up to the next shard's.
type Shard struct {
	Group
	Start []byte `json:"start"`
}

// Topology is fixed when the cluster is founded, and every node stores it.
type Topology struct {
	Cluster      txn.ClusterID `json:"cluster,string"`
	Nodes        []Node        `json:"nodes"`
	Catalog      Group         `json:"catalog"`
	Coordinators []Group       `json:"coordinators"`
	Shards       []Shard       `json:"shards"`
}

// Plan lays out a new cluster on the nodes, which it numbers. Groups take the
// nodes in rotation, which spreads both replicas and leaders. Zero counts mean
// the defaults.
func Plan(cluster txn.ClusterID, nodes []Node, splitAt [][]byte, replicas, coordinators int) (*Topology, error) {
	if replicas == 0 {
		replicas = min(defaultReplicas, len(nodes))
	}
	if coordinators == 0 {
		coordinators = 1
	}
	starts := slices.SortedFunc(slices.Values(splitAt), bytes.Compare)
	switch err := txn.CheckKeys(starts); {
	case err != nil:
		return nil, txn.CodeOf(err).Errorf("bad split key: %s", txn.Detail(err))
	case len(slices.CompactFunc(slices.Clone(starts), bytes.Equal)) < len(starts):
		return nil, txn.Invalid.Errorf("a split key is given twice")
	case len(starts) >= maxShards:
		return nil, txn.TooLarge.Errorf("%d split keys make too many shards; the limit is %d shards", len(starts), maxShards)
	case replicas < 1 || replicas > len(nodes):
		return nil, txn.Invalid.Errorf("cannot place %d replicas; choose 1 to %d, the number of nodes", replicas, len(nodes))
	case coordinators < 1 || coordinators > txn.MaxCoordinators:
		return nil, txn.Invalid.Errorf("cannot have %d coordinator groups; choose 1 to %d", coordinators, txn.MaxCoordinators)
	}
	t := &Topology{Cluster: cluster, Nodes: slices.Clone(nodes)}
	for i := range t.Nodes {
		t.Nodes[i].ID = txn.NodeID(i + 1)
	}
	placed := 0
	place := func(name string) Group {
		g := Group{ID: txn.GroupID(placed + 1), Name: name}
		for i := range replicas {
			g.Members = append(g.Members, t.Nodes[(placed+i)%len(nodes)].ID)
		}
		placed++
		return g
	}
	for i, start := range append([][]byte{nil}, starts...) {
		t.Shards = append(t.Shards, Shard{Group: place(fmt.Sprintf("shard %d", i+1)), Start: start})
	}
	for i := range coordinators {
		t.Coordinators = append(t.Coordinators, place(fmt.Sprintf("coordinator %d", i+1)))
	}
	t.Catalog = place("the catalog")
	return t, nil
}

// Check refuses a topology that Plan could not have made.
func (t *Topology) Check() error {
	ok := t.Cluster != 0 && len(t.Coordinators) > 0 && len(t.Shards) > 0 && len(t.Shards[0].Start) == 0
	for i, node := range t.Nodes {
		ok = ok && int(node.ID) == i+1
	}
	for i, g := range t.Groups() {
		ok = ok && int(g.ID) == i+1 && len(g.Members) > 0 && slices.Min(g.Members) > 0 && int(slices.Max(g.Members)) <= len(t.Nodes)
	}
	for i := 1; i < len(t.Shards); i++ {
		ok = ok && bytes.Compare(t.Shards[i-1].Start, t.Shards[i].Start) < 0
	}
	if !ok {
		return txn.Invalid.Errorf("the topology is inconsistent")
	}
	return nil
}

// Groups returns every group.
func (t *Topology) Groups() []Group {
	groups := make([]Group, 0, len(t.Shards)+len(t.Coordinators)+1)
	for _, s := range t.Shards {
		groups = append(groups, s.Group)
	}
	return append(append(groups, t.Coordinators...), t.Catalog)
}

// Find returns the node that has the given data directory.
func (t *Topology) Find(incarnation Incarnation) (Node, bool) {
	i := slices.IndexFunc(t.Nodes, func(n Node) bool { return n.Incarnation == incarnation })
	if i < 0 {
		return Node{}, false
	}
	return t.Nodes[i], true
}

// ShardIndex is a place in Topology.Shards.
type ShardIndex int

// Range returns a shard's keys.
func (t *Topology) Range(i ShardIndex) txn.Range {
	r := txn.Range{Start: t.Shards[i].Start}
	if int(i)+1 < len(t.Shards) {
		r.End = t.Shards[i+1].Start
	}
	return r
}

// ShardOf returns the shard that holds key.
func (t *Topology) ShardOf(key []byte) ShardIndex {
	return ShardIndex(sort.Search(len(t.Shards), func(i int) bool { return bytes.Compare(t.Shards[i].Start, key) > 0 }) - 1)
}

// ShardsOf returns the first and last shards that hold keys of r, which is not empty.
func (t *Topology) ShardsOf(r txn.Range) (first, last ShardIndex) {
	first, last = t.ShardOf(r.Start), ShardIndex(len(t.Shards)-1)
	if len(r.End) > 0 {
		if last = t.ShardOf(r.End); bytes.Equal(t.Shards[last].Start, r.End) {
			last--
		}
	}
	return first, last
}

// Locate yields the shards that hold keys of r, each with its part.
func (t *Topology) Locate(r txn.Range) iter.Seq2[txn.GroupID, txn.Range] {
	return func(yield func(txn.GroupID, txn.Range) bool) {
		for i, last := t.ShardsOf(r); i <= last && yield(t.Shards[i].ID, r.Intersect(t.Range(i))); {
			i++
		}
	}
}

// CoordinatorOf returns the only group that may decide a cross-shard transaction.
func (t *Topology) CoordinatorOf(id txn.ID) Group {
	return t.Coordinators[id.Coordinator()]
}
