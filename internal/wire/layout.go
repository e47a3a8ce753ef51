package wire

import "github.com/kvd-db/kvd/txn"

// Boundary names the key at which a shard starts, or is to start.
type Boundary struct {
	Key []byte `msg:"k"`
}

// MoveRequest moves one replica of a group.
type MoveRequest struct {
	Group txn.GroupID `msg:"g"`
	From  txn.NodeID  `msg:"f"`
	To    txn.NodeID  `msg:"t"`
}

// DrainRequest moves every replica off a node.
type DrainRequest struct {
	Node txn.NodeID `msg:"n"`
	// Remove then takes the node out of the cluster for good.
	Remove bool `msg:"r"`
	// Cancel instead lets the node have replicas again.
	Cancel bool `msg:"c"`
}
