package coordinator

import (
	"github.com/kvd-db/kvd/internal/storage/outcomes"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// The methods of a coordinator's leader. Each may be repeated, or arrive late.
var (
	// Commit runs two-phase commit.
	Commit = rpc.NewMethod[CommitRequest, txn.Decided](112)
	// Ask is a participant's question. It lets a commit in progress run on.
	Ask = rpc.NewMethod[OutcomeRequest, txn.Outcome](113)
	// Fence aborts the transaction now, unless it has committed.
	Fence = rpc.NewMethod[OutcomeRequest, txn.Outcome](114)
	// DecidePrepared is the caller's decision on a transaction that awaits it.
	DecidePrepared = rpc.NewMethod[DecidePreparedRequest, txn.Outcome](115)
	// ListExternal lists the transactions that await their callers.
	ListExternal = rpc.NewMethod[rpc.Empty, ExternalReply](116)
)

// CommitRequest describes a transaction that is sealed on every shard that it
// writes. Every copy carries the same timestamp, so any leader can take it up.
type CommitRequest struct {
	ID           txn.ID        `msg:"i"`
	Timestamp    txn.Timestamp `msg:"t"`
	Participants []Participant `msg:"p"`
	// External makes this an external prepare: if all vote yes, the caller decides.
	External bool `msg:"h,omitempty"`
	Trace    bool `msg:"r,omitempty"`
}

// Participant is a shard that the transaction has locks on.
type Participant struct {
	Shard txn.GroupID `msg:"s"`
	Token txn.Token   `msg:"k"`
	// Writes starts at the first key that is changed there, and covers the last.
	// It is nil for a shard that was only read.
	Writes *txn.Range `msg:"w,omitempty"`
}

// OutcomeRequest names a transaction, and what to record if it is aborted.
type OutcomeRequest struct {
	ID     txn.ID    `msg:"i"`
	Reason string    `msg:"r"`
	Cause  txn.Cause `msg:"w"`
}

// DecidePreparedRequest commits or aborts a transaction that awaits its caller.
// It is also the command in the log.
type DecidePreparedRequest struct {
	ID     txn.ID `msg:"i"`
	Commit bool   `msg:"c"`
}

// ExternalReply lists the transactions that await their callers, oldest first.
type ExternalReply struct {
	Transactions []Prepared `msg:"t"`
}

// Prepared is a transaction that awaits its caller, and the timestamp that it would
// commit at.
type Prepared struct {
	ID        txn.ID        `msg:"i"`
	Timestamp txn.Timestamp `msg:"t"`
}

// command is one item of a coordinator's log. Exactly one field is set.
type command struct {
	Decide         *decision              `msg:"d,omitempty"`
	DecidePrepared *DecidePreparedRequest `msg:"c,omitempty"`
	Done           []txn.ID               `msg:"n,omitempty"`
	Advance        *outcomes.Advance      `msg:"a,omitempty"`
}

// decision is a COMMIT, an ABORT, or the yes of an external prepare. It is also the
// record that is stored for as long as some of Writers may not have heard it.
type decision struct {
	ID      txn.ID      `msg:"i"`
	Outcome txn.Outcome `msg:"o"`
	Writers []txn.Range `msg:"w"`
	// External says that the transaction awaits its caller, or once did.
	External bool `msg:"x,omitempty"`
	// RetainSteps counts the steps of the floor for which a record outlasts its DONE.
	RetainSteps int `msg:"l,omitempty"`
}

func (d *decision) Txn() txn.ID { return d.ID }

// needsFinish reports whether the decision is stored until a DONE follows it. A fence
// names no writers, so nobody has to hear of it.
func (d *decision) needsFinish() bool { return len(d.Writers) > 0 || d.External }
