package liveness

import (
	"time"

	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

var pingMethod = rpc.NewMethod[ping, Report](32)

// ping says where its sender is, and which topology it has.
type ping struct {
	Address string      `msg:"a"`
	Version txn.Version `msg:"v"`
}

// Report is what a node says of itself.
type Report struct {
	Address string `msg:"a"`
	Zone    string `msg:"z"`
	// Topology is the node's topology in JSON, if that is later than the asker's.
	Topology []byte `msg:"y,omitempty"`
	// Wall is the node's own clock, which may be wrong.
	Wall txn.Timestamp `msg:"w"`
	// Issued is the highest timestamp that the node got from the catalog.
	Issued txn.Timestamp `msg:"i"`
	// Floor is a time that the cluster has reached, whatever the clocks say, or zero.
	Floor txn.Timestamp `msg:"tf,omitempty"`
	// OldestTxn and OldestSnapshot are at or below the birth of every transaction,
	// and the time of every snapshot, that the node has or will have open.
	OldestTxn      txn.Timestamp `msg:"t"`
	OldestSnapshot txn.Timestamp `msg:"s"`
	History        time.Duration `msg:"h"`
	DiskLow        bool          `msg:"d"`
	// OldestBackup is the time of the node's oldest backup, or the greatest timestamp
	// if it has none.
	OldestBackup txn.Timestamp `msg:"b"`
	// Fit says that the node can take on leadership.
	Fit bool `msg:"f"`
	// Leads lists the groups that the node leads.
	Leads []Lead `msg:"l"`
	// Reaches lists the nodes that answer the node directly.
	Reaches []txn.NodeID `msg:"r"`
}

// Lead says that a node leads a group in a term.
type Lead struct {
	Group txn.GroupID `msg:"g"`
	Term  txn.Term    `msg:"t"`
}
