package coordinator

import (
	"github.com/kvd-db/kvd/internal/ledger"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// The methods of a coordinator's leader. Each may be repeated, or arrive late.
var (
	// Commit runs two-phase commit.
	Commit = rpc.NewMethod[CommitRequest, txn.Outcome](112)
	// Ask is a participant's question. It lets a commit in progress run on.
	Ask = rpc.NewMethod[Question, txn.Outcome](113)
	// Fence aborts the transaction now, unless it has committed.
	Fence = rpc.NewMethod[Question, txn.Outcome](114)
)

// CommitRequest describes a transaction that is sealed on every shard that it
// writes. Every copy carries the same timestamp, so any leader can take it up.
type CommitRequest struct {
	ID           txn.ID        `msg:"i"`
	Timestamp    txn.Timestamp `msg:"t"`
	Participants []Participant `msg:"p"`
}

// Participant is a shard that the transaction has locks on.
type Participant struct {
	Shard  txn.GroupID `msg:"s"`
	Token  txn.Token   `msg:"k"`
	Writes bool        `msg:"w"`
}

// Question names a transaction, and the reason to record if it is aborted.
type Question struct {
	ID     txn.ID `msg:"i"`
	Reason string `msg:"r"`
}

// command is one item of a coordinator's log. Exactly one field is set.
type command struct {
	Decide  *decision       `msg:"d,omitempty"`
	Done    *txn.ID         `msg:"n,omitempty"`
	Advance *ledger.Advance `msg:"a,omitempty"`
}

// decision is a COMMIT or an ABORT. It is also the stored record of one that
// some of Writers may not have heard.
type decision struct {
	ID      txn.ID        `msg:"i"`
	Outcome txn.Outcome   `msg:"o"`
	Writers []txn.GroupID `msg:"w"`
}
