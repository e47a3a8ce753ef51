package shard

import (
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// The methods of a shard's leader. Each may be repeated, or arrive late.
var (
	Get      = rpc.NewMethod[GetRequest, GetReply](80)
	Scan     = rpc.NewMethod[ScanRequest, ScanReply](81)
	Stage    = rpc.NewMethod[StageRequest, LockReply](82)
	Seal     = rpc.NewMethod[SealRequest, LockReply](83)
	Prepare  = rpc.NewMethod[PrepareRequest, rpc.Empty](84)
	Finish   = rpc.NewMethod[Decision, rpc.Empty](85)
	Commit   = rpc.NewMethod[CommitRequest, txn.Outcome](86)
	Fence    = rpc.NewMethod[Decision, txn.Outcome](87)
	Validate = rpc.NewMethod[Claim, rpc.Empty](88)
	Release  = rpc.NewMethod[Claim, rpc.Empty](89)
	Touch    = rpc.NewMethod[TouchRequest, rpc.Empty](90)
)

// Claim identifies a transaction to the lock table. Its Token is zero only
// until the shard has first answered it.
type Claim struct {
	Age   txn.Age   `msg:"a"`
	Token txn.Token `msg:"t"`
}

// View says how to read: under locks if Claim is set, and otherwise without,
// at a time or, if that is zero, the latest value of a single key.
type View struct {
	Claim     *Claim        `msg:"c,omitempty"`
	ForUpdate bool          `msg:"u,omitempty"`
	At        txn.Timestamp `msg:"a,omitempty"`
	Witness   txn.Witness   `msg:"w"`
}

// GetRequest reads keys.
type GetRequest struct {
	View View     `msg:"v"`
	Keys [][]byte `msg:"k"`
}

// GetReply answers as many leading keys as fit in a chunk, and at least one.
type GetReply struct {
	Token  txn.Token   `msg:"t"`
	Values []txn.Value `msg:"v"`
}

// ScanRequest reads the first page of a query that lies within the shard.
type ScanRequest struct {
	View  View      `msg:"v"`
	Query txn.Query `msg:"q"`
}

// ScanReply is that page.
type ScanReply struct {
	Token txn.Token `msg:"t"`
	Page  txn.Page  `msg:"p"`
}

// StageRequest locks and logs one chunk of a large transaction's writes, which
// stay invisible. Chunks are numbered from zero.
type StageRequest struct {
	Claim  Claim       `msg:"c"`
	Number int         `msg:"n"`
	Writes []txn.Write `msg:"w"`
}

// SealStep orders a transaction's seal requests, so that a late copy of an
// earlier one cannot undo a later one.
type SealStep uint8

// The steps. Most transactions need only the first.
const (
	// TrySeal seals if every lock can be had without waiting.
	TrySeal SealStep = 1
	// Unseal, sent everywhere if any try failed, unseals and waits for the locks.
	Unseal SealStep = 2
	// Reseal seals, now that the locks are held everywhere.
	Reseal SealStep = 3
)

// SealRequest carries the last, and usually only, chunk of writes.
type SealRequest struct {
	Claim  Claim       `msg:"c"`
	Step   SealStep    `msg:"s"`
	Writes []txn.Write `msg:"w"`
}

// LockReply answers Stage and Seal.
type LockReply struct {
	Token  txn.Token `msg:"t"`
	Sealed bool      `msg:"s"`
}

// PrepareRequest asks for a vote. Any error is a no, or no answer.
type PrepareRequest struct {
	ID          txn.ID        `msg:"i"`
	Token       txn.Token     `msg:"k"`
	Timestamp   txn.Timestamp `msg:"t"`
	Coordinator txn.GroupID   `msg:"c"`
	// Writers are the participants that write. The others log nothing.
	Writers []txn.GroupID `msg:"w"`
}

// Decision is an outcome that a coordinator has logged or, in Fence, the abort
// to log unless the transaction has committed here alone.
type Decision struct {
	ID      txn.ID      `msg:"i"`
	Outcome txn.Outcome `msg:"o"`
}

// CommitRequest commits a transaction that touches no other shard.
type CommitRequest struct {
	Claim  Claim       `msg:"c"`
	Writes []txn.Write `msg:"w"`
}

// TouchRequest says that the gateway of these transactions is alive.
type TouchRequest struct {
	IDs []txn.ID `msg:"i"`
}
