package wire

import (
	"time"

	"github.com/kvd-db/kvd/txn"
)

// HelloReply introduces a node. Its fields are zero until the cluster is founded.
type HelloReply struct {
	Cluster txn.ClusterID `msg:"c"`
	Node    txn.NodeID    `msg:"n"`
	// Now is the cluster's time, from which a client dates the ids it makes.
	Now txn.Timestamp `msg:"t"`
	// Coordinators is how many coordinator groups an id may choose from.
	Coordinators int `msg:"o"`
	// Owner is the tag that the ids of this caller must carry. Unlike the other
	// fields, it is set before the cluster is founded.
	Owner txn.Owner `msg:"w,omitempty"`
}

// RoutesReply says which node can serve a request in the fewest hops. It is
// only advice: any node serves any request.
type RoutesReply struct {
	Shards []Route `msg:"s"`
	// Coordinators holds the leader, or zero, of each coordinator group.
	Coordinators []txn.NodeID `msg:"c"`
	// Nodes lists the nodes that answer, and are not leaving.
	Nodes []Endpoint `msg:"n"`
}

// Endpoint is where other nodes reach a node.
type Endpoint struct {
	Node    txn.NodeID `msg:"n"`
	Address string     `msg:"a"`
}

// Route names the leader, or zero, of the keys from Start to the next route's.
type Route struct {
	Start  []byte     `msg:"s"`
	Leader txn.NodeID `msg:"l"`
}

// InitRequest founds a cluster. Zero counts mean the defaults: three replicas,
// or one on each node of a smaller cluster, and one coordinator group.
type InitRequest struct {
	SplitAt      [][]byte `msg:"s"`
	Replicas     int      `msg:"r"`
	Coordinators int      `msg:"c"`
}

// StatusReply is the cluster as one node sees it. It holds only observations. Package
// health draws the conclusions, for every form in which a status is shown.
type StatusReply struct {
	Cluster      txn.ClusterID `msg:"c"`
	Nodes        []NodeStatus  `msg:"n"`
	Catalog      GroupStatus   `msg:"a"`
	Coordinators []GroupStatus `msg:"o"`
	Shards       []GroupStatus `msg:"s"`
	// Retired shards have been merged away, and wait for their outcomes to expire.
	Retired []GroupStatus `msg:"r"`
	Version txn.Version   `msg:"v"`
	// Replicas is how many replicas each group should have.
	Replicas int `msg:"f"`
	// DeadAfter is the silence after which a node's replicas are replaced.
	DeadAfter time.Duration `msg:"d"`
	// TimeAhead is how far timestamps are ahead of the majority's clock.
	TimeAhead time.Duration `msg:"ta,omitempty"`
}

// NodeStatus describes a node.
type NodeStatus struct {
	ID      txn.NodeID `msg:"i"`
	Address string     `msg:"a"`
	Zone    string     `msg:"z"`
	// State is a catalog.NodeState: active, draining or removing.
	State string `msg:"t"`
	// Silent is how long the node has not answered, as far as the asked node knows.
	Silent  time.Duration `msg:"s"`
	Live    bool          `msg:"l"`
	DiskLow bool          `msg:"d"`
	// Joining says that the node is not live because it was only just admitted.
	Joining bool `msg:"j,omitempty"`
	// ClockSkew is how far the node's clock is ahead of the majority's.
	ClockSkew time.Duration `msg:"k,omitempty"`
	// Open counts the open transactions whose home is the node.
	Open     int      `msg:"o"`
	Counters Counters `msg:"c"`
}

// Counters count what a node has done since it started.
type Counters struct {
	// Entries are the Raft entries that the node proposed.
	Entries uint64 `msg:"e"`
	// Syncs are the calls of fsync on the node's files.
	Syncs uint64 `msg:"s"`
	// Calls are the requests that the node sent to other nodes. Each has one reply.
	Calls uint64 `msg:"c"`
	// Refused are the client requests that the node turned away as overload.
	Refused uint64 `msg:"r"`
	// Quarantines are the times that one of the node's replicas was found to be wrong.
	Quarantines uint64 `msg:"q"`
}

// GroupStatus describes a Raft group.
type GroupStatus struct {
	ID txn.GroupID `msg:"i"`
	// Range is a shard's keys.
	Range txn.Range `msg:"r"`
	// Leader is zero if no live node leads the group.
	Leader   txn.NodeID   `msg:"l"`
	Term     txn.Term     `msg:"t"`
	Replicas []txn.NodeID `msg:"m"`
	Name     string       `msg:"n"`
	// Preferred is the node that leads whenever it can.
	Preferred txn.NodeID `msg:"p"`
	// Target lists the nodes that the group is moving to. It is empty between moves.
	Target []txn.NodeID `msg:"g"`
	// Copied is the bytes of snapshots that the leader has sent for the move so far.
	Copied int64 `msg:"c"`
	// Bytes estimates a shard's size on disk.
	Bytes uint64 `msg:"b"`
	// Pinned says that a shard's start was chosen by hand.
	Pinned bool `msg:"h"`
	// Phase is the catalog.Phase of a split or merge that a shard is part of.
	Phase string `msg:"f"`
	Load  Load   `msg:"w"`
	// Differs says that the replicas were found to differ, and have not agreed since.
	Differs bool `msg:"x"`
	// Quarantined lists the nodes whose replicas serve nothing until they are refilled.
	Quarantined []txn.NodeID `msg:"q"`
}

// Load is the unfinished work at a group's leader.
type Load struct {
	// Locks counts a shard's locked keys and ranges.
	Locks int `msg:"l"`
	// Waiting counts the transactions queued for one of those locks.
	Waiting int `msg:"w"`
	// InDoubt counts a shard's prepared transactions, or a coordinator's
	// decisions without a DONE.
	InDoubt int `msg:"d"`
}

// CheckReply holds, for each group, its replicas' hashes at one log index.
type CheckReply struct {
	Groups []GroupCheck `msg:"g"`
}

// GroupCheck compares the replicas of one group.
type GroupCheck struct {
	ID       txn.GroupID    `msg:"i"`
	Name     string         `msg:"n"`
	Index    uint64         `msg:"x"`
	Replicas []ReplicaCheck `msg:"r"`
}

// ReplicaCheck is one replica's hash, or the reason why it gave none.
type ReplicaCheck struct {
	Node    txn.NodeID `msg:"n"`
	Hash    []byte     `msg:"h"`
	Problem string     `msg:"p"`
}
