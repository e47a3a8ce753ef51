package coordinator

import (
	"github.com/kvd-db/kvd/internal/ledger"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// The methods of a coordinator's leader. Each may be repeated, or arrive late.
var (
	// Commit runs two-phase commit.
	Commit = rpc.NewMethod[CommitRequest, txn.Decided](112)
	// Ask is a participant's question. It lets a commit in progress run on.
	Ask = rpc.NewMethod[Question, txn.Outcome](113)
	// Fence aborts the transaction now, unless it has committed.
	Fence = rpc.NewMethod[Question, txn.Outcome](114)
	// Conclude is the caller's decision on a transaction that is held for it.
	Conclude = rpc.NewMethod[ConcludeRequest, txn.Outcome](115)
	// ListHeld lists those transactions.
	ListHeld = rpc.NewMethod[rpc.Empty, HeldReply](116)
)

// CommitRequest describes a transaction that is sealed on every shard that it
// writes. Every copy carries the same timestamp, so any leader can take it up.
type CommitRequest struct {
	ID           txn.ID        `msg:"i"`
	Timestamp    txn.Timestamp `msg:"t"`
	Participants []Participant `msg:"p"`
	// Hold leaves the decision to the caller, if all vote yes.
	Hold  bool `msg:"h,omitempty"`
	Trace bool `msg:"r,omitempty"`
}

// Participant is a shard that the transaction has locks on.
type Participant struct {
	Shard txn.GroupID `msg:"s"`
	Token txn.Token   `msg:"k"`
	// Writes starts at the first key that it changes there, and covers the last.
	// It is nil for a shard that was only read.
	Writes *txn.Range `msg:"w,omitempty"`
}

// Question names a transaction, and what to record if it is aborted.
type Question struct {
	ID     txn.ID    `msg:"i"`
	Reason string    `msg:"r"`
	Cause  txn.Cause `msg:"w"`
}

// ConcludeRequest commits or aborts a held transaction. It is also the command.
type ConcludeRequest struct {
	ID     txn.ID `msg:"i"`
	Commit bool   `msg:"c"`
}

// HeldReply lists held transactions, oldest first.
type HeldReply struct {
	Transactions []Prepared `msg:"t"`
}

// Prepared is a held transaction, and the timestamp that it would commit at.
type Prepared struct {
	ID        txn.ID        `msg:"i"`
	Timestamp txn.Timestamp `msg:"t"`
}

// command is one item of a coordinator's log. Exactly one field is set.
type command struct {
	Decide   *decision        `msg:"d,omitempty"`
	Conclude *ConcludeRequest `msg:"c,omitempty"`
	Done     []txn.ID         `msg:"n,omitempty"`
	Advance  *ledger.Advance  `msg:"a,omitempty"`
}

// decision is a COMMIT, an ABORT or a HELD. It is also the stored record of one that
// some of Writers may not have heard.
type decision struct {
	ID      txn.ID      `msg:"i"`
	Outcome txn.Outcome `msg:"o"`
	Writers []txn.Range `msg:"w"`
	// Outside says that it is, or was, held.
	Outside bool `msg:"x,omitempty"`
	// Linger counts the steps of the floor for which a record outlasts its DONE.
	Linger int `msg:"l,omitempty"`
}

func (d *decision) Txn() txn.ID { return d.ID }
