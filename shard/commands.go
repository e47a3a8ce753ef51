package shard

import (
	"github.com/kvd-db/kvd/internal/ledger"
	"github.com/kvd-db/kvd/txn"
)

// command is one item of a shard's log. Exactly one field is set.
type command struct {
	Commit  *intent   `msg:"c,omitempty"` // a whole single-shard transaction
	Prepare *intent   `msg:"p,omitempty"`
	Finish  *decision `msg:"f,omitempty"`
	Fence   *decision `msg:"x,omitempty"`
	// Refuse is a no from a participant that has not voted.
	Refuse *decision `msg:"r,omitempty"`
	Stage  *chunk    `msg:"s,omitempty"`
	// Discard drops the chunks staged under a token that is void.
	Discard *txn.Token `msg:"d,omitempty"`
	Collect *collect   `msg:"g,omitempty"`
}

// intent is a transaction's writes on this shard. It is also the stored record
// of a prepared transaction.
type intent struct {
	ID        txn.ID        `msg:"i"`
	Token     txn.Token     `msg:"k"`
	Timestamp txn.Timestamp `msg:"t"`
	// Staged says that earlier writes are in chunks stored under Token.
	Staged      bool        `msg:"s,omitempty"`
	Writes      []txn.Write `msg:"w"`
	Coordinator txn.GroupID `msg:"c,omitempty"`
	Writers     [][]byte    `msg:"p,omitempty"`
}

type decision struct {
	ID      txn.ID      `msg:"i"`
	Outcome txn.Outcome `msg:"o"`
}

// chunk is part of a large transaction's writes, in the log and as stored.
type chunk struct {
	Token  txn.Token   `msg:"k"`
	Number int         `msg:"n"`
	Writes []txn.Write `msg:"w"`
}

type collect struct {
	Horizon txn.Timestamp  `msg:"h"`
	Floor   ledger.Advance `msg:"f"`
}
