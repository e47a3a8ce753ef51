package lineage

import (
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// Both methods return the position that the peer then remembers for the caller.
var (
	recallMethod   = rpc.NewMethod[rpc.Empty, position](46)
	announceMethod = rpc.NewMethod[announcement, position](47)
)

// position is how far a node has come. It is zero for a node that is unknown.
type position struct {
	Run txn.RunID `msg:"r" json:"run,string"`
	// Number counts the node's runs, from 1.
	Number uint64 `msg:"n" json:"number"`
	Mark   uint64 `msg:"m" json:"mark"`
}

// announcement asks a peer to remember Now. A new run replaces only Checked.
type announcement struct {
	Checked position `msg:"c"`
	Now     position `msg:"n"`
}
