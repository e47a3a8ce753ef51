package node

import (
	"github.com/kvd-db/kvd/internal/cluster/controller"
	"github.com/kvd-db/kvd/internal/node/metrics"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// The bootstrap methods come from, or go to, a node that may belong to no cluster yet.
var (
	// introduceMethod asks a node who it is.
	introduceMethod = rpc.NewMethod[rpc.Empty, introduction](33)
	// adoptMethod asks a founder to become a member of a new cluster.
	adoptMethod = rpc.NewMethod[topologyMessage, rpc.Empty](34)
	// enterMethod asks a member to have the caller admitted to its cluster.
	enterMethod = rpc.NewMethod[controller.JoinRequest, controller.Outcome](36)
)

// The methods that members call on each other.
var (
	// describeMethod asks for a node's share of the status.
	describeMethod = rpc.NewMethod[rpc.Empty, description](35)
	// announceMethod tells a node of a new topology.
	announceMethod = rpc.NewMethod[topologyMessage, rpc.Empty](37)
	// surveyMethod asks for a node's share of the list of transactions.
	surveyMethod = rpc.NewMethod[wire.SurveyRequest, wire.TransactionsReply](42)
	// activityMethod asks for a node's share of the dashboard.
	activityMethod = rpc.NewMethod[rpc.Empty, metrics.Activity](45)
)

// introduction says who a node is.
type introduction struct {
	Incarnation uint64 `msg:"i"`
	Address     string `msg:"a"`
	Zone        string `msg:"z"`
	// Topology is a catalog.Topology in JSON, or empty before init.
	Topology []byte `msg:"t"`
	// Leads lists the groups that the node serves as leader. It is nil if the node
	// does not say.
	Leads *[]txn.GroupID `msg:"l"`
}

// topologyMessage carries a catalog.Topology, in JSON.
type topologyMessage struct {
	Topology []byte `msg:"t"`
}

// description is a node's share of the cluster's status.
type description struct {
	Open     int           `msg:"o"`
	Counters wire.Counters `msg:"c"`
	Leads    []leadState   `msg:"l"`
	// Differing lists the groups whose replicas the node has found to differ.
	Differing []txn.GroupID `msg:"d"`
	// Quarantined lists the groups whose replica on the node is being refilled.
	Quarantined []txn.GroupID `msg:"q"`
}

// leadState describes a group that a node leads.
type leadState struct {
	Group  txn.GroupID `msg:"g"`
	Term   txn.Term    `msg:"t"`
	Stats  shard.Stats `msg:"s"`
	Copied int64       `msg:"c"`
	Load   wire.Load   `msg:"w"`
}
