package catalog

import (
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

var issueMethod = rpc.NewMethod[issueRequest, issueReply](64)

type issueRequest struct {
	Count   int         `msg:"n"`
	TermAck txn.TermAck `msg:"w"`
}

// issueReply grants Count consecutive timestamps.
type issueReply struct {
	First txn.Timestamp `msg:"t"`
}

// command is an entry of the catalog's log. Exactly one field is set.
type command struct {
	// Ceiling reserves every timestamp up to it for the current leader.
	Ceiling txn.Timestamp `msg:"c,omitempty"`
	// Topology is the next version, in JSON.
	Topology []byte `msg:"t,omitempty"`
}
