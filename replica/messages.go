package replica

import (
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// Index is a place in a group's log.
type Index uint64

// Term is a Raft term.
type Term = txn.Term

//msgp:ignore Term

var (
	appendMethod        = rpc.NewMethod[appendRequest, appendReply](49)
	voteMethod          = rpc.NewMethod[voteRequest, voteReply](50)
	timeoutNowMethod    = rpc.NewMethod[timeoutNowRequest, rpc.Empty](51)
	termsMethod         = rpc.NewMethod[termsRequest, termsReply](52)
	snapshotOfferMethod = rpc.NewMethod[snapshotOffer, snapshotOfferReply](53)
	snapshotChunkMethod = rpc.NewMethod[snapshotChunk, rpc.Empty](54)
	snapshotEndMethod   = rpc.NewMethod[snapshotEnd, appendReply](55)
	checkpointMethod    = rpc.NewMethod[rpc.Empty, checkpoint](56)
	hashMethod          = rpc.NewMethod[checkpoint, hashReply](57)
	outvoteMethod       = rpc.NewMethod[verdict, rpc.Empty](59)
)

// Reconfigure takes the steps towards a Placement that can be taken now.
var Reconfigure = rpc.NewMethod[Placement, Progress](58)

// Placement is the voters that a group should have.
type Placement struct {
	Order  txn.Version  `msg:"o"`
	Voters []txn.Member `msg:"v"`
}

// Progress says whether the group has exactly the voters of a Placement, committed.
type Progress struct {
	Done bool `msg:"d"`
}

// seedRecord is a group's first members.
type seedRecord struct {
	Voters   []txn.Member `msg:"v"`
	Learners []txn.Member `msg:"l"`
}

// ends names the members at both ends of a request. The header has their nodes, and
// From and To are the Since of each.
type ends struct {
	From txn.Version `msg:"f"`
	To   txn.Version `msg:"t"`
	Runs runs        `msg:"r"`
}

// runs names the sender's run, and the receiver's as the sender knows it.
type runs struct {
	From txn.RunID `msg:"f"`
	To   txn.RunID `msg:"t"`
}

type logRecord struct {
	Index Index    `msg:"i"`
	Term  txn.Term `msg:"t"`
	Type  uint8    `msg:"y"` // a raft.LogType
	Data  []byte   `msg:"d"`
}

type appendRequest struct {
	Ends      ends        `msg:"m"`
	Term      txn.Term    `msg:"t"`
	PrevIndex Index       `msg:"i"`
	PrevTerm  txn.Term    `msg:"p"`
	Commit    Index       `msg:"c"`
	Entries   []logRecord `msg:"e"`
}

type appendReply struct {
	Term      txn.Term `msg:"t"`
	LastIndex Index    `msg:"i"`
	Success   bool     `msg:"s"`
}

type voteRequest struct {
	Ends      ends     `msg:"m"`
	Term      txn.Term `msg:"t"`
	LastIndex Index    `msg:"i"`
	LastTerm  txn.Term `msg:"l"`
	Trial     bool     `msg:"p"` // a pre-vote
	Transfer  bool     `msg:"x"`
}

type voteReply struct {
	Term    txn.Term `msg:"t"`
	Granted bool     `msg:"g"`
}

type timeoutNowRequest struct {
	Ends ends     `msg:"m"`
	Term txn.Term `msg:"t"`
}

type termsRequest struct {
	Groups []txn.GroupID `msg:"g"`
	Runs   runs          `msg:"r"`
}

type termsReply struct {
	Terms []txn.Term `msg:"t"`
}

// voteRecord is whom a replica voted for, and in which term.
type voteRecord struct {
	Term      txn.Term `msg:"t"`
	Candidate []byte   `msg:"c"`
}

// snapshotRecord says that the data engine durably holds everything up to Index.
type snapshotRecord struct {
	Index        Index    `msg:"i"`
	Term         txn.Term `msg:"t"`
	Members      []byte   `msg:"m"` // raft's own encoding
	MembersIndex Index    `msg:"x"`
}

// boltState is all that a boltStore keeps of a group besides its entries.
type boltState struct {
	Term     txn.Term       `msg:"t"`
	Vote     voteRecord     `msg:"v"`
	Snapshot snapshotRecord `msg:"n"`
	// Dropping says that the stored entries are no longer part of the log.
	Dropping bool `msg:"x"`
}

// transferID tells one attempt at sending a snapshot from the others.
type transferID uint64

type snapshotOffer struct {
	Ends ends `msg:"m"`
	// Spans are the keys that the snapshot replaces, besides the group's records.
	Spans    []txn.Range `msg:"s"`
	Transfer transferID  `msg:"x"`
	Index    Index       `msg:"i"`
	// Applied is the index of the data on offer, or zero if the sender does not say.
	Applied Index `msg:"a"`
}

type snapshotOfferReply struct {
	NeedsData bool `msg:"n"`
}

type snapshotChunk struct {
	Transfer transferID `msg:"x"`
	Number   int        `msg:"n"`
	Pairs    []txn.Pair `msg:"p"`
}

type snapshotEnd struct {
	Ends     ends           `msg:"m"`
	Transfer transferID     `msg:"x"`
	Chunks   int            `msg:"n"`
	Applied  Index          `msg:"a"` // the index of the data, which may be ahead of Record
	Record   snapshotRecord `msg:"r"`
	Term     txn.Term       `msg:"t"`
}

type checkpoint struct {
	Index Index `msg:"i"`
}

type hashReply struct {
	Hash []byte `msg:"h"`
}

// verdict is the hash that a majority of voters have at a checkpoint.
type verdict struct {
	Index Index  `msg:"i"`
	Hash  []byte `msg:"h"`
}

// entry is the data of a log entry, after its format byte.
type entry struct {
	// Term is the term of the Lead that proposed it. Raft may append an entry
	// in a later term than it was handed over in, when the locks behind its
	// commands are gone; such an entry is skipped.
	Term txn.Term `msg:"t"`
	// Serial lets the proposer recognise its entry.
	Serial   uint64   `msg:"s"`
	Commands [][]byte `msg:"c,zerocopy"`
	// Checkpoint has every replica hash its state after this entry.
	Checkpoint bool `msg:"h,omitempty"`
	// Order identifies the Placement that the leader is about to act on.
	Order txn.Version `msg:"o,omitempty"`
	// Last ends the Lead that proposed it.
	Last bool `msg:"l,omitempty"`
}
