package wire

import (
	"cmp"
	"slices"
	"time"

	"github.com/kvd-db/kvd/txn"
)

// The bounds that keep a listing within one message.
const (
	MaxListed = 1000
	// MaxHoldings bounds the holdings of all the transactions of a listing together.
	MaxHoldings = 4000
	// MaxSample bounds a holding's locks, and its blockers.
	MaxSample = 4
	// MaxListedKeyBytes is where a listed key is cut.
	MaxListedKeyBytes = 128
)

// TxnState is how far a transaction has come, on one shard or as a whole.
type TxnState uint8

// The states. A transaction is in the highest one of its parts.
const (
	TxnOpen       TxnState = 0
	TxnCommitting TxnState = 1
	// TxnWaiting is queued for a lock.
	TxnWaiting TxnState = 2
	// TxnInDoubt has voted yes, and has not heard the decision.
	TxnInDoubt TxnState = 3
	// TxnBlocked is in doubt, cannot reach its coordinator, and no other writer knows.
	TxnBlocked TxnState = 4
	// TxnPrepared awaits its caller's decision.
	TxnPrepared TxnState = 5
)

func (s TxnState) String() string {
	names := [...]string{"open", "committing", "waiting", "in_doubt", "blocked", "prepared"}
	if int(s) < len(names) {
		return names[s]
	}
	return "unknown"
}

// TransactionsReply is a listing. Its parts are read at slightly different moments.
type TransactionsReply struct {
	Transactions []TxnStatus `msg:"t"`
	// Truncated says that a bound left transactions or holdings out.
	Truncated bool `msg:"c"`
	// Silent are the nodes that did not answer, whose open transactions are missing.
	Silent []txn.NodeID `msg:"s"`
	// Leaderless names the groups of which only the votes on disk are known.
	Leaderless []string `msg:"l"`
}

// TxnStatus describes an unfinished transaction.
type TxnStatus struct {
	ID    txn.ID   `msg:"i"`
	State TxnState `msg:"s"`
	// Age counts from the id's birth.
	Age time.Duration `msg:"a"`
	// Node is the transaction's home. If it is zero, so are Idle, Writes and WriteBytes.
	Node txn.NodeID    `msg:"n"`
	Idle time.Duration `msg:"d"`
	// Writes and WriteBytes count overwritten and undone writes too, as the limit does.
	Writes     int       `msg:"w"`
	WriteBytes int       `msg:"b"`
	Holdings   []Holding `msg:"h"`
	// Blocking says that another transaction waits for it.
	Blocking bool `msg:"k"`
}

// Holding is what a transaction has, and wants, on one shard.
type Holding struct {
	Shard txn.GroupID `msg:"g"`
	Name  string      `msg:"n"`
	State TxnState    `msg:"s"`
	// Locks counts its keys and ranges, and Sample holds the first few.
	Locks  int          `msg:"l"`
	Sample []ListedLock `msg:"m"`
	// Wants is the lock that it is queued for, behind Blockers.
	Wants    *ListedLock `msg:"w"`
	Blockers []txn.ID    `msg:"b"`
}

// ListedLock is a lock on Key or, if that is empty, on Range.
type ListedLock struct {
	Exclusive bool      `msg:"x"`
	Key       []byte    `msg:"k"`
	Range     txn.Range `msg:"r"`
	// Truncated says that a key was cut at MaxListedKeyBytes.
	Truncated bool `msg:"c"`
}

// SurveyRequest asks a node for its part of a listing: the transactions that are
// open on it, and those that the named groups know of.
type SurveyRequest struct {
	Shards       []txn.GroupID `msg:"s"`
	Coordinators []txn.GroupID `msg:"c"`
}

// ListLock describes a lock.
func ListLock(l txn.Lock) ListedLock {
	listed := ListedLock{Exclusive: l.Mode == txn.Exclusive}
	cut := func(key []byte) []byte {
		listed.Truncated = listed.Truncated || len(key) > MaxListedKeyBytes
		return slices.Clone(key[:min(len(key), MaxListedKeyBytes)])
	}
	listed.Key = cut(l.Key)
	listed.Range = txn.Range{Start: cut(l.Range.Start), End: cut(l.Range.End)}
	return listed
}

// Mode is "locking", "optimistic" or "read_only".
func (t TxnStatus) Mode() string {
	switch {
	case t.ID.ReadOnly():
		return "read_only"
	case t.ID.Optimistic():
		return "optimistic"
	}
	return "locking"
}

// urgency ranks transactions for a listing that must be cut. Those that are stuck come
// first, then those that block others, and then those that wait.
func (t TxnStatus) urgency() int {
	switch {
	case t.State >= TxnInDoubt:
		return 3
	case t.Blocking:
		return 2
	case t.State == TxnWaiting:
		return 1
	}
	return 0
}

// Trim sorts the listing, the most urgent and then the oldest first, and cuts
// it to the bounds.
func (r *TransactionsReply) Trim() {
	slices.SortFunc(r.Transactions, func(a, b TxnStatus) int {
		return cmp.Or(b.urgency()-a.urgency(), slices.Compare(a.ID[:], b.ID[:]))
	})
	room := MaxHoldings
	for i := range r.Transactions {
		if i == MaxListed || room == 0 {
			r.Transactions = r.Transactions[:i]
			r.Truncated = true
			return
		}
		t := &r.Transactions[i]
		if len(t.Holdings) > room {
			t.Holdings = t.Holdings[:room]
			r.Truncated = true
		}
		room -= len(t.Holdings)
	}
}

// Merge adds another part of the listing, and trims the whole.
func (r *TransactionsReply) Merge(part TransactionsReply) {
	places := make(map[txn.ID]int, len(r.Transactions))
	for i, t := range r.Transactions {
		places[t.ID] = i
	}
	for _, t := range part.Transactions {
		if i, known := places[t.ID]; known {
			r.Transactions[i].merge(t)
		} else {
			r.Transactions = append(r.Transactions, t)
		}
	}
	r.Truncated = r.Truncated || part.Truncated
	r.Trim()
}

func (t *TxnStatus) merge(part TxnStatus) {
	t.State = max(t.State, part.State)
	t.Blocking = t.Blocking || part.Blocking
	if part.Node != 0 {
		t.Node, t.Idle = part.Node, part.Idle
		t.Writes, t.WriteBytes = part.Writes, part.WriteBytes
	}
	byShard := func(h Holding, shard txn.GroupID) int { return cmp.Compare(h.Shard, shard) }
	for _, h := range part.Holdings {
		// Each replica of a shard without a leader reports the same vote.
		if i, known := slices.BinarySearchFunc(t.Holdings, h.Shard, byShard); !known {
			t.Holdings = slices.Insert(t.Holdings, i, h)
		}
	}
}
