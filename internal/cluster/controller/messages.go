package controller

import (
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// The controller's methods. Each returns when its change is complete,
// and may be repeated.
var (
	Join  = rpc.NewMethod[JoinRequest, Outcome](65)
	Split = rpc.NewMethod[wire.Boundary, Outcome](66)
	Merge = rpc.NewMethod[wire.Boundary, Outcome](67)
	Move  = rpc.NewMethod[wire.MoveRequest, Outcome](68)
	Drain = rpc.NewMethod[wire.DrainRequest, Outcome](69)
)

// Version returns the latest version of the topology, for a request to carry.
var Version = rpc.NewMethod[rpc.Empty, wire.Observed](70)

// JoinRequest describes a node with an empty directory.
type JoinRequest struct {
	Incarnation uint64 `msg:"i"`
	Address     string `msg:"a"`
	Zone        string `msg:"z"`
	// Seen is the version of the topology in which the node did not find itself.
	Seen txn.Version `msg:"v,omitempty"`
}

// Outcome holds a topology, in JSON, in which the change is complete.
type Outcome struct {
	Topology []byte `msg:"t"`
}
