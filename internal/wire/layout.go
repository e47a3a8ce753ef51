package wire

import "github.com/kvd-db/kvd/txn"

// Observed is the version of the topology that a caller saw before it asked for a
// change. Every attempt carries the same one, so that a late attempt cannot undo
// what was asked for after it.
type Observed struct {
	Version txn.Version `msg:"v"`
}

// Boundary names the key at which a shard starts, or is to start.
type Boundary struct {
	Key []byte `msg:"k"`
	// Seen is an Observed version, or zero.
	Seen txn.Version `msg:"v,omitempty"`
}

// MoveRequest moves one replica of a group.
type MoveRequest struct {
	Group txn.GroupID `msg:"g"`
	From  txn.NodeID  `msg:"f"`
	To    txn.NodeID  `msg:"t"`
	// Seen is an Observed version, or zero.
	Seen txn.Version `msg:"v,omitempty"`
}

// DrainRequest moves every replica off a node.
type DrainRequest struct {
	Node txn.NodeID `msg:"n"`
	// Remove also takes the node out of the cluster for good, once it is empty.
	Remove bool `msg:"r"`
	// Cancel undoes an earlier drain, and lets the node have replicas again.
	Cancel bool `msg:"c"`
	// Seen is an Observed version, or zero.
	Seen txn.Version `msg:"v,omitempty"`
}
