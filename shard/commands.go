package shard

import (
	"slices"

	"github.com/kvd-db/kvd/internal/storage/outcomes"
	"github.com/kvd-db/kvd/txn"
)

// command is one item of a shard's log. Exactly one field is set.
type command struct {
	Commit  *intent   `msg:"c,omitempty"` // a one-phase commit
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

// decision is the outcome that a Finish, a Fence or a Refuse brings.
type decision struct {
	ID      txn.ID      `msg:"i"`
	Outcome txn.Outcome `msg:"o"`
	// Lasting makes a fence follow the keys through splits and merges.
	Lasting bool `msg:"l,omitempty"`
}

// chunk is part of a large transaction's writes, in the log and as stored.
type chunk struct {
	Token  txn.Token   `msg:"k"`
	Number int         `msg:"n"`
	Writes []txn.Write `msg:"w"`
}

// collect raises the horizon and the floor.
type collect struct {
	Horizon txn.Timestamp    `msg:"h"`
	Floor   outcomes.Advance `msg:"f"`
}

// Descriptor is a shard's own record of its keys.
type Descriptor struct {
	// Generation is the generation of the last Reshape. For any key, it only ever rises.
	Generation txn.Version `msg:"g"`
	Keys       txn.Range   `msg:"k"`
	// Expects is the keys of the next shard, while that shard is being merged into this one.
	Expects *txn.Range `msg:"e,omitempty"`
	// Frozen shards are about to be merged away, and Retired ones have been.
	Frozen  bool `msg:"f,omitempty"`
	Retired bool `msg:"r,omitempty"`
	// Inherited is at or above the birth of every transaction that was committed
	// on these keys by another shard.
	Inherited txn.Timestamp `msg:"i,omitempty"`
	// Latest is set when the shard freezes. It is like Inherited, but also covers the
	// shard's own commits.
	Latest txn.Timestamp `msg:"l,omitempty"`
}

// ReshapeOp is a step of a split or a merge. The numbers are stored.
type ReshapeOp uint8

// The steps.
const (
	// Split gives the keys from Keys.Start on to a new group, Child, with Members.
	Split ReshapeOp = 1
	// Expect reserves Keys, which are the next shard's. Freeze stops that next shard.
	Expect ReshapeOp = 2
	Freeze ReshapeOp = 3
	// Absorb takes the expected keys and their Handoff, and Retire gives them up.
	Absorb ReshapeOp = 4
	Retire ReshapeOp = 5
	// Reset undoes Expect or Freeze, whether or not the step has arrived yet.
	Reset ReshapeOp = 6
)

// ReshapeRequest asks for one step of a split or a merge. It is also the command in the log.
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
	Outcomes outcomes.Handoff `msg:"l"`
	Horizon  txn.Timestamp    `msg:"h"`
	Prepared []*intent        `msg:"p"`
}

// bulky reports whether the intent's effect may be too large for one batch.
// The command that commits it must have an entry to itself.
func (in *intent) bulky() bool { return in.Staged || deletesRange(in.Writes) }

func deletesRange(writes []txn.Write) bool {
	return slices.ContainsFunc(writes, func(w txn.Write) bool { return w.Op == txn.DeleteRange })
}
