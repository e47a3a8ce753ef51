package wire

import (
	"time"

	"github.com/kvd-db/kvd/txn"
)

const (
	// Lease is how long a Go client's transactions and snapshots outlive its last KeepAlive.
	Lease = 6 * time.Second
	// KeepAlivePeriod is how often a Go client sends KeepAlive.
	KeepAlivePeriod = time.Second
	// DefaultIdleTimeout applies to transactions opened with Begin.
	DefaultIdleTimeout = 2 * time.Minute
)

// Stamp is a message that holds one timestamp.
type Stamp struct {
	Timestamp txn.Timestamp `msg:"t"`
}

// BeginRequest opens a transaction that no client keeps alive.
type BeginRequest struct {
	ReadOnly   bool `msg:"r"`
	Optimistic bool `msg:"o"`
	// At is the time that a read-only transaction reads at; zero means now.
	At txn.Timestamp `msg:"a"`
	// IdleTimeout is DefaultIdleTimeout if zero.
	IdleTimeout time.Duration `msg:"i"`
}

// BeginReply names the new transaction.
type BeginReply struct {
	ID txn.ID `msg:"i"`
}

// Step is the part of a request that belongs to a transaction.
type Step struct {
	ID txn.ID `msg:"i"`
	// Since, if set, opens the transaction with this age and an id that the
	// client chose, saving a round trip. Such a request is sent again only
	// if it was refused as NotSent.
	Since txn.Timestamp `msg:"s,omitempty"`
	// Nonce is set by a node that passes the request on to the transaction's
	// home, so that a second copy gets the answer of the first.
	Nonce uint64 `msg:"n,omitempty"`
	// Writes are buffered before the rest of the request is served.
	Writes []txn.Write `msg:"w,omitempty"`
}

// Source says how to read: within a transaction, at a time that Snapshot
// returned or, with neither, the latest value of a single key.
type Source struct {
	Step      *Step         `msg:"s,omitempty"`
	ForUpdate bool          `msg:"u,omitempty"`
	At        txn.Timestamp `msg:"a,omitempty"`
	// FailOnPrepared makes a read at At fail instead of waiting for an external prepare.
	// The error names the prepared transaction.
	FailOnPrepared bool `msg:"p,omitempty"`
}

// GetRequest reads keys.
type GetRequest struct {
	Source Source   `msg:"s"`
	Keys   [][]byte `msg:"k"`
}

// GetReply answers as many leading keys as fit in a message, and at least one.
type GetReply struct {
	Values []txn.Value `msg:"v"`
}

// ScanRequest reads the first page of a query.
type ScanRequest struct {
	Source Source    `msg:"s"`
	Query  txn.Query `msg:"q"`
}

// ScanReply holds the first page of a query.
type ScanReply struct {
	Page txn.Page `msg:"p"`
}

// CommitRequest is a transaction's last step.
type CommitRequest struct {
	Step Step `msg:"s"`
	// External makes the commit an external prepare, which leaves the decision to the caller.
	External bool `msg:"h,omitempty"`
	Trace    bool `msg:"t,omitempty"`
}

// CommitReply gives the commit timestamp. Spans are missing from the answer to
// a repeated commit.
type CommitReply struct {
	Timestamp txn.Timestamp `msg:"t"`
	Spans     []txn.Span    `msg:"s,omitempty"`
}

// DecidePreparedRequest commits or aborts a prepared transaction. It is answered as a
// ResolveRequest is.
type DecidePreparedRequest struct {
	ID     txn.ID `msg:"i"`
	Commit bool   `msg:"c"`
}

// PreparedReply lists the transactions that wait for their callers.
type PreparedReply struct {
	Transactions []PreparedTxn `msg:"t"`
}

// PreparedTxn is a transaction that awaits its caller, with the timestamp that it
// would commit at.
type PreparedTxn struct {
	ID        txn.ID        `msg:"i"`
	Timestamp txn.Timestamp `msg:"t"`
}

// RollbackRequest ends a transaction without applying it.
type RollbackRequest struct {
	ID txn.ID `msg:"i"`
	// Validate fails the call unless all the transaction's reads were current.
	Validate bool `msg:"v"`
	// Unsent promises that no commit was or will be sent, so a transaction
	// that is not open need not be resolved.
	Unsent bool `msg:"u"`
	// Resolved says that the cause is somebody's Resolve, not the owner's wish.
	Resolved bool `msg:"r"`
}

// ResolveRequest asks for a transaction's outcome, and aborts the transaction if it
// has none yet.
type ResolveRequest struct {
	ID txn.ID `msg:"i"`
	// Hint is a key that the transaction wrote. With it, most shards need not be asked.
	Hint []byte `msg:"h"`
}

// KeepAliveRequest renews the Lease of what a client has open. The reply is
// the cluster's time.
type KeepAliveRequest struct {
	IDs            []txn.ID      `msg:"i"`
	OldestSnapshot txn.Timestamp `msg:"s"`
	// OldestBackup is like OldestSnapshot, but keeps its versions without a limit in time.
	OldestBackup txn.Timestamp `msg:"b,omitempty"`
}
