package catalog

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/kvd-db/kvd/txn"
)

const (
	defaultReplicas = 3
	maxReplicas     = 9
	// maxFirstShards bounds what init makes at once.
	maxFirstShards = 256
)

// Plan lays out a new cluster on the nodes, which it numbers. Groups take the
// nodes in rotation, which spreads both replicas and leaders. Zero counts mean
// the defaults.
func Plan(cluster txn.ClusterID, nodes []Node, splitAt [][]byte, replicas, coordinators int) (*Topology, error) {
	replicas = cmp.Or(replicas, defaultReplicas)
	coordinators = cmp.Or(coordinators, 1)
	starts := slices.SortedFunc(slices.Values(splitAt), bytes.Compare)
	switch err := txn.CheckKeys(starts); {
	case err != nil:
		return nil, txn.CodeOf(err).Errorf("bad split key: %s", txn.Detail(err))
	case len(slices.CompactFunc(slices.Clone(starts), bytes.Equal)) < len(starts):
		return nil, txn.Invalid.Errorf("a split key is given twice")
	case len(starts) >= maxFirstShards:
		return nil, txn.TooLarge.Errorf("%d split keys make too many shards; the limit is %d shards", len(starts), maxFirstShards)
	case replicas < 1 || replicas > maxReplicas:
		return nil, txn.Invalid.Errorf("cannot place %d replicas; choose 1 to %d", replicas, maxReplicas)
	case coordinators < 1 || coordinators > txn.MaxCoordinators:
		return nil, txn.Invalid.Errorf("cannot have %d coordinator groups; choose 1 to %d", coordinators, txn.MaxCoordinators)
	}

	t := &Topology{Cluster: cluster, Version: FirstVersion, Replicas: replicas}
	for _, node := range nodes {
		t.AddNode(node)
	}
	place := func(name string) Group {
		on := make([]txn.NodeID, min(replicas, len(nodes)))
		for i := range on {
			on[i] = t.Nodes[(int(t.LastGroup)+i)%len(nodes)].ID
		}
		return t.newGroup(name, on)
	}
	bounds := slices.Concat([][]byte{nil}, starts, [][]byte{nil})
	for i := range len(starts) + 1 {
		keys := txn.Range{Start: bounds[i], End: bounds[i+1]}
		t.Shards = append(t.Shards, Shard{Group: place(ShardName(t.LastGroup + 1)), Keys: keys, Generation: t.Version, Pinned: i > 0})
	}
	for i := range coordinators {
		t.Coordinators = append(t.Coordinators, place(coordinatorName(i)))
	}
	t.Catalog = place("the catalog")
	return t, t.checkSize()
}

// ShardName is what a shard is called in messages.
func ShardName(id txn.GroupID) string { return fmt.Sprintf("shard %d", id) }

func coordinatorName(index int) string { return fmt.Sprintf("coordinator %d", index+1) }

func (t *Topology) newGroup(name string, on []txn.NodeID) Group {
	t.LastGroup++
	g := Group{ID: t.LastGroup, Name: name, Born: t.Version, Placed: t.Version, Preferred: on[0]}
	for _, node := range on {
		g.Members = append(g.Members, txn.Member{Node: node, Since: t.Version})
	}
	return g
}
