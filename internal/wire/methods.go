package wire

import "github.com/kvd-db/kvd/rpc"

// The methods of a connection.
var (
	// Hello is the first call on a connection. The node introduces itself.
	Hello = rpc.NewMethod[rpc.Empty, HelloReply](1)
	// KeepAlive renews the Lease of what a client has open, and returns the cluster's time.
	KeepAlive = rpc.NewMethod[KeepAliveRequest, Stamp](5)
	// Routes lists the nodes, and says which of them leads each group.
	Routes = rpc.NewMethod[rpc.Empty, RoutesReply](14)
)

// The methods of reads and transactions.
var (
	// Snapshot checks a past read time, or picks the present if it is given zero.
	// The versions of that time are then kept for a Lease.
	Snapshot = rpc.NewMethod[Stamp, Stamp](6)
	Begin    = rpc.NewMethod[BeginRequest, BeginReply](7)
	Get      = rpc.NewMethod[GetRequest, GetReply](8)
	Scan     = rpc.NewMethod[ScanRequest, ScanReply](9)
	Write    = rpc.NewMethod[Step, rpc.Empty](10)
	Commit   = rpc.NewMethod[CommitRequest, CommitReply](11)
	Rollback = rpc.NewMethod[RollbackRequest, rpc.Empty](12)
	Resolve  = rpc.NewMethod[ResolveRequest, Stamp](13)
	// DecidePrepared ends a transaction that awaits its caller.
	DecidePrepared = rpc.NewMethod[DecidePreparedRequest, Stamp](15)
	// Prepared lists the transactions that await their callers.
	Prepared = rpc.NewMethod[rpc.Empty, PreparedReply](16)
)

// The methods that found and inspect a cluster.
var (
	Init   = rpc.NewMethod[InitRequest, rpc.Empty](2)
	Status = rpc.NewMethod[rpc.Empty, StatusReply](3)
	Check  = rpc.NewMethod[rpc.Empty, CheckReply](4)
	// Transactions lists the unfinished transactions. It needs no majority.
	Transactions = rpc.NewMethod[rpc.Empty, TransactionsReply](17)
)

// The methods that change the layout. Each change returns when it is complete.
var (
	Split = rpc.NewMethod[Boundary, rpc.Empty](20)
	Merge = rpc.NewMethod[Boundary, rpc.Empty](21)
	Move  = rpc.NewMethod[MoveRequest, rpc.Empty](22)
	Drain = rpc.NewMethod[DrainRequest, rpc.Empty](23)
	// LayoutVersion returns the version that a request for a change carries as Seen.
	LayoutVersion = rpc.NewMethod[rpc.Empty, Observed](24)
)
