package raftlog

import (
	"fmt"
	"slices"

	"github.com/kvd-db/kvd/txn"
)

// identity is the field "node" of the file IDENTITY.
type identity struct {
	Incarnation uint64   `json:"incarnation,string"`
	Topology    topology `json:"topology"`
}

type topology struct {
	Cluster   uint64 `json:"cluster,string"`
	Version   uint64 `json:"version"`
	Replicas  int    `json:"replicas"`
	LastNode  uint32 `json:"last_node"`
	LastGroup uint32 `json:"last_group"`
	Nodes     []struct {
		ID          uint32 `json:"id"`
		Incarnation uint64 `json:"incarnation,string"`
		Address     string `json:"address"`
		Zone        string `json:"zone"`
		State       string `json:"state"`
		Joining     bool   `json:"joining"`
	} `json:"nodes"`
	Catalog      group   `json:"catalog"`
	Coordinators []group `json:"coordinators"`
	Shards       []shard `json:"shards"`
	Retired      []shard `json:"retired"`
	Decisions    []struct {
		Subject string `json:"subject"`
		Version uint64 `json:"version"`
	} `json:"decisions"`
	DecisionsAfter uint64 `json:"decisions_after"`
	Forgotten      int64  `json:"forgotten,string"`
}

type group struct {
	ID        txn.GroupID `json:"id"`
	Name      string      `json:"name"`
	Born      uint64      `json:"born"`
	Placed    uint64      `json:"placed"`
	Preferred uint32      `json:"preferred"`
	Members   []member    `json:"members"`
	Target    []member    `json:"target"`
	Strays    []member    `json:"strays"`
}

type shard struct {
	group
	Keys       keyRange `json:"keys"`
	Generation uint64   `json:"generation"`
	Pinned     bool     `json:"pinned"`
	Change     *struct {
		Phase   string      `json:"phase"`
		Version uint64      `json:"version"`
		Key     []byte      `json:"key"`
		Child   txn.GroupID `json:"child"`
		Pin     bool        `json:"pin"`
	} `json:"change"`
}

// role says what a group is, and so what the keys of its commands mean.
type role string

const (
	shardRole       role = "shard"
	coordinatorRole role = "coordinator"
	catalogRole     role = "catalog"
)

// profile is what a node's topology says about one group.
type profile struct {
	role  role
	title string
	// isLocal says that the topology places a replica on the node.
	isLocal bool
}

// unlisted stands for a group that has entries, and is not in the node's topology.
// A node stores the topology before it starts a coordinator, and never drops one, so
// the group is a shard.
var unlisted = profile{role: shardRole, title: "a shard that the node's topology does not list"}

// profiles returns the groups of the node's topology.
func (id *identity) profiles() map[txn.GroupID]profile {
	t := &id.Topology
	all := make(map[txn.GroupID]profile)
	if t.Version == 0 {
		return all // The node has never belonged to a cluster.
	}
	var self uint32
	for _, node := range t.Nodes {
		if node.Incarnation == id.Incarnation {
			self = node.ID
		}
	}
	add := func(g group, r role, title string) {
		hosts := slices.Concat(g.Members, g.Target, g.Strays)
		isLocal := slices.ContainsFunc(hosts, func(m member) bool { return m.Node == self })
		all[g.ID] = profile{r, title, isLocal}
	}
	add(t.Catalog, catalogRole, "the catalog")
	for i, g := range t.Coordinators {
		add(g, coordinatorRole, fmt.Sprintf("coordinator %d", i+1))
	}
	for _, s := range t.Shards {
		add(s.group, shardRole, fmt.Sprintf("shard %d, keys %s", s.ID, s.Keys))
		if s.Change != nil && s.Change.Child != 0 {
			child := s.Change.Child
			add(group{ID: child}, shardRole, fmt.Sprintf("shard %d, splitting from shard %d at %s", child, s.ID, quote(s.Change.Key)))
		}
	}
	for _, s := range t.Retired {
		add(s.group, shardRole, fmt.Sprintf("shard %d, retired by a merge", s.ID))
	}
	return all
}
