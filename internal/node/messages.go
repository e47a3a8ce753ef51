package node

import (
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

//go:generate msgp -file messages.go -o codec_generated.go -io=false -tests=false -unexported

// The first two are served before a node belongs to a cluster.
var (
	introduceMethod = rpc.NewMethod[rpc.Empty, introduction](33)
	adoptMethod     = rpc.NewMethod[founding, rpc.Empty](34)
	describeMethod  = rpc.NewMethod[rpc.Empty, description](35)
)

// introduction says who a node is.
type introduction struct {
	Incarnation uint64 `msg:"i"`
	Address     string `msg:"a"`
	// Topology is a catalog.Topology in JSON, or empty before init.
	Topology []byte `msg:"t"`
}

// founding asks a node to become a member of a topology, given in JSON.
type founding struct {
	Topology []byte `msg:"t"`
}

// description is a node's share of the cluster's status.
type description struct {
	Open     int           `msg:"o"`
	Counters wire.Counters `msg:"c"`
	Leads    []leadState   `msg:"l"`
}

type leadState struct {
	Group txn.GroupID `msg:"g"`
	Term  txn.Term    `msg:"t"`
	Load  wire.Load   `msg:"w"`
}
