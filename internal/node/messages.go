package node

import (
	"github.com/kvd-db/kvd/internal/cluster/controller"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

//go:generate msgp -file messages.go -o codec_generated.go -io=false -tests=false -unexported

// Introduce, adopt and enter come from, or go to, a node that belongs to no cluster yet.
var (
	introduceMethod = rpc.NewMethod[rpc.Empty, introduction](33)
	adoptMethod     = rpc.NewMethod[founding, rpc.Empty](34)
	describeMethod  = rpc.NewMethod[rpc.Empty, description](35)
	enterMethod     = rpc.NewMethod[controller.JoinRequest, controller.Outcome](36)
	announceMethod  = rpc.NewMethod[founding, rpc.Empty](37)
)

// introduction says who a node is.
type introduction struct {
	Incarnation uint64 `msg:"i"`
	Address     string `msg:"a"`
	Zone        string `msg:"z"`
	// Topology is a catalog.Topology in JSON, or empty before init.
	Topology []byte `msg:"t"`
	// Leads lists the groups that it serves as leader. It is nil if it does not say.
	Leads *[]txn.GroupID `msg:"l"`
}

// founding carries a topology, in JSON.
type founding struct {
	Topology []byte `msg:"t"`
}

// description is a node's share of the cluster's status.
type description struct {
	Open     int           `msg:"o"`
	Counters wire.Counters `msg:"c"`
	Leads    []leadState   `msg:"l"`
	// Differing lists the groups whose replicas it has found to differ, and
	// Quarantined those whose replica on it is being refilled.
	Differing   []txn.GroupID `msg:"d"`
	Quarantined []txn.GroupID `msg:"q"`
}

type leadState struct {
	Group  txn.GroupID `msg:"g"`
	Term   txn.Term    `msg:"t"`
	Stats  shard.Stats `msg:"s"`
	Copied int64       `msg:"c"`
	Load   wire.Load   `msg:"w"`
}
