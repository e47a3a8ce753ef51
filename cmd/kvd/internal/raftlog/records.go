package raftlog

import (
	"fmt"

	"github.com/kvd-db/kvd/txn"
)

// The types of a log record.
const (
	commandEntry = 0
	noOpEntry    = 1
	membersEntry = 5
)

// entryFormat is the first byte of the data of a command entry.
const entryFormat = 1

type logRecord struct {
	Index uint64 `codec:"i"`
	Term  uint64 `codec:"t"`
	Type  uint8  `codec:"y"`
	Data  []byte `codec:"d"`
}

type entry struct {
	Term      uint64   `codec:"t"`
	Serial    uint64   `codec:"s"`
	Commands  [][]byte `codec:"c"`
	Hash      bool     `codec:"h"`
	Placement uint64   `codec:"o"`
	EndsLead  bool     `codec:"l"`
}

// configuration is a group's members, as hashicorp/raft encodes them.
type configuration struct {
	Servers []struct {
		Suffrage    uint8
		ID, Address string
	}
}

// txnID is a transaction id. Its methods make the library check the length.
type txnID txn.ID

func (id txnID) String() string { return txn.ID(id).String() }

func (id txnID) MarshalBinary() ([]byte, error) { return id[:], nil }

func (id *txnID) UnmarshalBinary(data []byte) error {
	if len(data) != len(id) {
		return fmt.Errorf("a transaction id has %d bytes, and should have %d", len(data), len(id))
	}
	copy(id[:], data)
	return nil
}

type token struct {
	Lead   uint64 `codec:"l"`
	Serial uint64 `codec:"s"`
}

type member struct {
	Node  uint32 `codec:"n" json:"node"`
	Since uint64 `codec:"s" json:"since"`
}

type keyRange struct {
	Start []byte `codec:"s" json:"start"`
	End   []byte `codec:"e" json:"end"`
}

// The operations of a write.
const (
	opPut         = 1
	opDelete      = 2
	opDeleteRange = 3
)

type write struct {
	Op    uint8  `codec:"o"`
	Key   []byte `codec:"k"`
	Value []byte `codec:"v"`
	End   []byte `codec:"e"`
}

// The names of the stored numbers. A coordinator's decision is printed as its verdict.
var (
	verdicts = map[uint8]string{0: "UNDECIDED", 1: "COMMIT", 2: "ABORT", 3: "FORGOTTEN", 4: "HELD"}
	causes   = map[uint8]string{
		0: "other", 1: "wounded", 2: "changed", 3: "condition", 4: "locks_lost", 5: "expired",
		6: "cancelled", 7: "resolved", 8: "caller", 9: "prepared", 10: "limit",
	}
	steps     = map[uint8]string{1: "SPLIT", 2: "MERGE expect", 3: "MERGE freeze", 4: "MERGE absorb", 5: "MERGE retire", 6: "MERGE reset"}
	suffrages = map[uint8]string{0: "voter", 1: "learner"}
)

type outcome struct {
	Verdict   uint8  `codec:"v"`
	Timestamp int64  `codec:"t"`
	Reason    string `codec:"r"`
	Cause     uint8  `codec:"w"`
	Key       []byte `codec:"k"`
}

type advance struct {
	Now    int64 `codec:"n"`
	Oldest int64 `codec:"o"`
	Keep   int64 `codec:"k"`
}

type intent struct {
	ID          txnID    `codec:"i"`
	Token       token    `codec:"k"`
	Timestamp   int64    `codec:"t"`
	Writes      []write  `codec:"w"`
	Staged      bool     `codec:"s"`
	Coordinator uint32   `codec:"c"`
	Writers     [][]byte `codec:"p"`
}

// ending is the content of a FINISH and of a refusal.
type ending struct {
	ID      txnID   `codec:"i"`
	Outcome outcome `codec:"o"`
}

type fence struct {
	ID          txnID   `codec:"i"`
	Outcome     outcome `codec:"o"`
	FollowsKeys bool    `codec:"l"`
}

type chunk struct {
	Token  token   `codec:"k"`
	Number int64   `codec:"n"`
	Writes []write `codec:"w"`
}

type reshape struct {
	Step       uint8    `codec:"o"`
	Generation uint64   `codec:"g"`
	Keys       keyRange `codec:"k"`
	Child      uint32   `codec:"c"`
	Members    []member `codec:"m"`
	Handoff    *handoff `codec:"b"`
}

type handoff struct {
	Prepared []intent `codec:"p"`
	Horizon  int64    `codec:"h"`
	Outcomes struct {
		Floor  int64   `codec:"f"`
		Fences []txnID `codec:"x"`
		Latest int64   `codec:"l"`
	} `codec:"l"`
}

type collect struct {
	Horizon int64   `codec:"h"`
	Advance advance `codec:"f"`
}

type decision struct {
	ID          txnID      `codec:"i"`
	Outcome     outcome    `codec:"o"`
	Writers     []keyRange `codec:"w"`
	External    bool       `codec:"x"`
	RetainSteps int64      `codec:"l"`
}

type callerDecision struct {
	ID     txnID `codec:"i"`
	Commit bool  `codec:"c"`
}
