package shard

import (
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// The methods of a shard's leader. Each is safe to repeat, and may arrive late.
var (
	Get         = rpc.NewMethod[GetRequest, GetReply](80)
	Scan        = rpc.NewMethod[ScanRequest, ScanReply](81)
	Stage       = rpc.NewMethod[StageRequest, LockReply](82)
	Seal        = rpc.NewMethod[SealRequest, LockReply](83)
	Prepare     = rpc.NewMethod[PrepareRequest, Vote](84)
	Finish      = rpc.NewMethod[FinishRequest, FinishReply](85)
	Commit      = rpc.NewMethod[CommitRequest, txn.Decided](86)
	Fence       = rpc.NewMethod[FenceRequest, FenceReply](87)
	Validate    = rpc.NewMethod[TxnRef, rpc.Empty](88)
	Release     = rpc.NewMethod[TxnRef, rpc.Empty](89)
	Touch       = rpc.NewMethod[TouchRequest, rpc.Empty](90)
	Inquire     = rpc.NewMethod[Inquiry, txn.Outcome](91)
	Reshape     = rpc.NewMethod[ReshapeRequest, Descriptor](92)
	ReadHandoff = rpc.NewMethod[rpc.Empty, Handoff](93)
	Middle      = rpc.NewMethod[MiddleRequest, MiddleReply](94)
	Estimate    = rpc.NewMethod[Footprint, EstimateReply](96)
	// LookUp answers as Fence does, but logs nothing. It ignores the key.
	LookUp = rpc.NewMethod[Inquiry, FenceReply](100)
	// Ready is a method of every node, not of a leader.
	Ready = rpc.NewMethod[ReadyRequest, rpc.Empty](95)
)

// TxnRef identifies a transaction to the lock table. Its Token is zero only
// until the shard has first answered it.
type TxnRef struct {
	Age   txn.Age   `msg:"a"`
	Token txn.Token `msg:"t"`
}

// View says how to read: under locks if Txn is set, and otherwise without. A
// lock-free read is at the time At or, if At is zero, of a single key's latest value.
type View struct {
	Txn       *TxnRef       `msg:"c,omitempty"`
	ForUpdate bool          `msg:"u,omitempty"`
	At        txn.Timestamp `msg:"a,omitempty"`
	TermAck   txn.TermAck   `msg:"w"`
	// FailOnPrepared fails the read instead of waiting for an external prepare.
	FailOnPrepared bool `msg:"p,omitempty"`

	// noWait makes the read decline where it would wait for a lock.
	noWait bool `msg:"-"`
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

// ScanReply is the first page of a scan.
type ScanReply struct {
	Token txn.Token `msg:"t"`
	Page  txn.Page  `msg:"p"`
}

// Writes is one chunk of a transaction's writes on a shard.
type Writes struct {
	List []txn.Write `msg:"l"`
	// ReadAt is the snapshot that optimistic reads among them are checked against.
	ReadAt txn.Timestamp `msg:"a,omitempty"`
}

// StageRequest locks and logs one chunk of a large transaction's writes, which
// stay invisible. Chunks are numbered from zero.
type StageRequest struct {
	Txn    TxnRef `msg:"c"`
	Number int    `msg:"n"`
	Writes Writes `msg:"w"`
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
	Txn    TxnRef   `msg:"c"`
	Step   SealStep `msg:"s"`
	Writes Writes   `msg:"w"`
}

// LockReply answers Stage and Seal.
type LockReply struct {
	Token  txn.Token `msg:"t"`
	Sealed bool      `msg:"s"`
	// Unmet is a condition that fails on the values under the locks.
	Unmet *txn.Error `msg:"u,omitempty"`
	// Index is the entry of a staged chunk.
	Index uint64 `msg:"i,omitempty"`
}

// PrepareRequest asks for a vote. Any error is a no, or no answer.
type PrepareRequest struct {
	ID          txn.ID        `msg:"i"`
	Token       txn.Token     `msg:"k"`
	Timestamp   txn.Timestamp `msg:"t"`
	Coordinator txn.GroupID   `msg:"c"`
	// Writers holds a key of each participant that writes, to find it by when in
	// doubt. It is empty for a shard that was only read, which logs nothing.
	Writers [][]byte `msg:"w"`
}

// Vote is a yes. A no is an error.
type Vote struct {
	// Index is the entry of the PREPARE, if one was logged just now.
	Index uint64 `msg:"i"`
}

// FinishRequest carries decisions that a coordinator has logged.
type FinishRequest struct {
	Decisions []Decision `msg:"d"`
}

// FinishReply names the keys on which none of the decided transactions is in
// doubt any more.
type FinishReply struct {
	Keys txn.Range `msg:"k"`
}

// Inquiry asks the participant that writes Key what it knows of a transaction.
type Inquiry struct {
	ID  txn.ID `msg:"i"`
	Key []byte `msg:"k"`
}

// Decision is an outcome that a coordinator has logged.
type Decision struct {
	ID      txn.ID      `msg:"i"`
	Outcome txn.Outcome `msg:"o"`
}

// FenceRequest logs an abort, unless the transaction has committed here.
type FenceRequest struct {
	Decision Decision `msg:"d"`
	// Lasting makes the fence follow the keys through splits and merges.
	Lasting bool `msg:"l"`
}

// FenceReply is the outcome that stands, and what tells whether other shards
// must be asked too.
type FenceReply struct {
	Outcome    txn.Outcome   `msg:"o"`
	Generation txn.Version   `msg:"g"`
	Inherited  txn.Timestamp `msg:"i"`
}

// MiddleRequest asks for a key that would halve the shard's bytes, or its load.
type MiddleRequest struct {
	ByLoad bool `msg:"l"`
}

// MiddleReply has no key if there is none.
type MiddleReply struct {
	Key []byte `msg:"k"`
}

// Footprint is the keys that a transaction changes on one shard.
type Footprint struct {
	// Bytes counts the keys and the bounds that the transaction's writes name.
	Bytes int `msg:"b"`
	// Ranges are the ranges that the transaction deletes.
	Ranges []txn.Range `msg:"r"`
}

// EstimateReply says whether a footprint is large, with the keys in its ranges.
type EstimateReply struct {
	Large bool `msg:"l"`
}

// ReadyRequest asks whether a node is ready to carry out a merge.
type ReadyRequest struct {
	Left       txn.GroupID `msg:"l"`
	Right      txn.GroupID `msg:"r"`
	Generation txn.Version `msg:"g"`
}

// CommitRequest commits a transaction that touches no other shard.
type CommitRequest struct {
	Txn    TxnRef `msg:"c"`
	Writes Writes `msg:"w"`
	Trace  bool   `msg:"t,omitempty"`
}

// TouchRequest says that the gateway of these transactions is alive.
type TouchRequest struct {
	IDs []txn.ID `msg:"i"`
}

// Stats is what the balancer needs to know of a shard.
type Stats struct {
	// Bytes is an estimate of the shard's size on disk.
	Bytes uint64 `msg:"b"`
	// Keys counts the keys that have been read or written since the Lead began.
	Keys uint64 `msg:"k"`
	// Spent is set for a retired shard that has forgotten all its commits, to a
	// time at or above their births.
	Spent txn.Timestamp `msg:"s"`
}
