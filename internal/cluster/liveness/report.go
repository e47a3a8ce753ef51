package liveness

import (
	"time"

	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

//go:generate msgp -file report.go -o codec_generated.go -io=false -tests=false -unexported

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
	// Topology is its topology in JSON, if that is later than the asker's.
	Topology []byte `msg:"y,omitempty"`
	// Wall is its own clock, which may be wrong.
	Wall txn.Timestamp `msg:"w"`
	// Issued is the highest timestamp that it got from the catalog.
	Issued txn.Timestamp `msg:"i"`
	// Floor is a time that the cluster has reached, whatever the clocks say, or zero.
	Floor txn.Timestamp `msg:"tf,omitempty"`
	// OldestTxn and OldestSnapshot are at or below the birth of every
	// transaction, and the time of every snapshot, that it has or will have open.
	OldestTxn      txn.Timestamp `msg:"t"`
	OldestSnapshot txn.Timestamp `msg:"s"`
	History        time.Duration `msg:"h"`
	DiskLow        bool          `msg:"d"`
	// OldestBackup is the time of its oldest backup, or the greatest timestamp.
	OldestBackup txn.Timestamp `msg:"b"`
	// Fit says that it can take on leadership.
	Fit bool `msg:"f"`
	// Leads lists the groups that it leads.
	Leads []Lead `msg:"l"`
	// Reaches lists the nodes that answer it directly.
	Reaches []txn.NodeID `msg:"r"`
}

// Lead is a node's claim to lead a group.
type Lead struct {
	Group txn.GroupID `msg:"g"`
	Term  txn.Term    `msg:"t"`
}
