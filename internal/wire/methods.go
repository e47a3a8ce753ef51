// Package wire is the protocol between the Go client and a node's gateway.
// Clients outlive upgrades, so methods and fields are only ever added.
package wire

import "github.com/kvd-db/kvd/rpc"

//go:generate msgp -file . -o codec_generated.go -io=false -tests=false

// The methods that any node serves.
var (
	Hello     = rpc.NewMethod[rpc.Empty, HelloReply](1)
	Init      = rpc.NewMethod[InitRequest, rpc.Empty](2)
	Status    = rpc.NewMethod[rpc.Empty, StatusReply](3)
	Check     = rpc.NewMethod[rpc.Empty, CheckReply](4)
	KeepAlive = rpc.NewMethod[KeepAliveRequest, Stamp](5)
	// Snapshot checks a past read time, or picks the present if given zero,
	// and holds collection back for Lease.
	Snapshot = rpc.NewMethod[Stamp, Stamp](6)
	Begin    = rpc.NewMethod[BeginRequest, BeginReply](7)
	Get      = rpc.NewMethod[GetRequest, GetReply](8)
	Scan     = rpc.NewMethod[ScanRequest, ScanReply](9)
	Write    = rpc.NewMethod[Step, rpc.Empty](10)
	Commit   = rpc.NewMethod[CommitRequest, CommitReply](11)
	Rollback = rpc.NewMethod[RollbackRequest, rpc.Empty](12)
	Resolve  = rpc.NewMethod[ResolveRequest, Stamp](13)
	Routes   = rpc.NewMethod[rpc.Empty, RoutesReply](14)
	// DecidePrepared ends a prepared transaction, and Prepared lists them.
	DecidePrepared = rpc.NewMethod[DecidePreparedRequest, Stamp](15)
	Prepared       = rpc.NewMethod[rpc.Empty, PreparedReply](16)
	// LayoutVersion returns what a change of layout carries as Seen.
	LayoutVersion = rpc.NewMethod[rpc.Empty, Observed](24)
	// These change the layout, and return when that is done.
	Split = rpc.NewMethod[Boundary, rpc.Empty](20)
	Merge = rpc.NewMethod[Boundary, rpc.Empty](21)
	Move  = rpc.NewMethod[MoveRequest, rpc.Empty](22)
	Drain = rpc.NewMethod[DrainRequest, rpc.Empty](23)
)
