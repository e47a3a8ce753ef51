package shard

import (
	"github.com/kvd-db/kvd/internal/storage/outcomes"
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
	Discard *txn.Token      `msg:"d,omitempty"`
	Reshape *ReshapeRequest `msg:"h,omitempty"`
	Collect *collect        `msg:"g,omitempty"`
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

func (in *intent) Txn() txn.ID { return in.ID }

type decision struct {
	ID      txn.ID      `msg:"i"`
	Outcome txn.Outcome `msg:"o"`
	// Lasting is that of a FenceRequest.
	Lasting bool `msg:"l,omitempty"`
}

// chunk is part of a large transaction's writes, in the log and as stored.
type chunk struct {
	Token  txn.Token   `msg:"k"`
	Number int         `msg:"n"`
	Writes []txn.Write `msg:"w"`
}

type collect struct {
	Horizon txn.Timestamp    `msg:"h"`
	Floor   outcomes.Advance `msg:"f"`
}

// Descriptor is a shard's own record of its keys.
type Descriptor struct {
	// Generation is that of the last Reshape. For any key, it only ever rises.
	Generation txn.Version `msg:"g"`
	Keys       txn.Range   `msg:"k"`
	// Expects is the keys of the next shard, during a merge with that.
	Expects *txn.Range `msg:"e,omitempty"`
	// Frozen shards are about to be merged away, and Retired ones have been.
	Frozen  bool `msg:"f,omitempty"`
	Retired bool `msg:"r,omitempty"`
	// Inherited is at or above the birth of every transaction that was committed
	// on these keys by another shard. Latest, once frozen, also counts this one.
	Inherited txn.Timestamp `msg:"i,omitempty"`
	Latest    txn.Timestamp `msg:"l,omitempty"`
}

// ReshapeOp is a step of a split or a merge. The numbers are stored.
type ReshapeOp uint8

// The steps.
const (
	// Split gives the keys from Keys.Start on to a new group, Child, with Members.
	Split ReshapeOp = 1
	// Expect claims Keys, which are the next shard's, and Freeze stops that one.
	Expect ReshapeOp = 2
	Freeze ReshapeOp = 3
	// Absorb takes the expected keys and their Handoff, and Retire gives them up.
	Absorb ReshapeOp = 4
	Retire ReshapeOp = 5
	// Reset undoes Expect or Freeze, whether or not that has arrived yet.
	Reset ReshapeOp = 6
)

// ReshapeRequest is a request, and a command.
type ReshapeRequest struct {
	Op         ReshapeOp    `msg:"o"`
	Generation txn.Version  `msg:"g"`
	Keys       txn.Range    `msg:"k"`
	Child      txn.GroupID  `msg:"c,omitempty"`
	Members    []txn.Member `msg:"m,omitempty"`
	Handoff    *Handoff     `msg:"b,omitempty"`
}

// Handoff is what follows keys to another shard.
type Handoff struct {
	Handoff  outcomes.Handoff `msg:"l"`
	Horizon  txn.Timestamp    `msg:"h"`
	Prepared []*intent        `msg:"p"`
}
