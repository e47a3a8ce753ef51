package txn

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"encoding/base32"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"time"
)

// ClusterID is drawn at random when a cluster is founded. Zero means none.
type ClusterID uint64

func (c ClusterID) String() string { return fmt.Sprintf("%016x", uint64(c)) }

// NodeID numbers the nodes of a cluster from 1. Zero means none.
type NodeID uint32

// GroupID numbers the Raft groups of a cluster from 1. Zero means none.
type GroupID uint32

// Timestamp is a place in the serial order, in Unix nanoseconds. Zero means none.
type Timestamp int64

// Add returns the timestamp d later.
func (t Timestamp) Add(d time.Duration) Timestamp { return t + Timestamp(d) }

// Time returns the wall time that t stands for.
func (t Timestamp) Time() time.Time { return time.Unix(0, int64(t)) }

// ID names one attempt at a transaction:
//
//	birth (8 bytes) | origin node (4) | coordinator and flags (1) | owner (4) | random (11)
//
// Birth comes first so that ids sort by age, and a group can forget every
// outcome below its floor with one range deletion.
type ID [28]byte

const (
	readOnlyFlag   = 1
	optimisticFlag = 2
)

// MaxCoordinators is how many coordinator groups an id can name.
const MaxCoordinators = 16

// Owner stands for the holder of a client certificate. Zero means nobody.
type Owner uint32

//msgp:ignore Traits

// Traits are what an id says besides its birth and origin.
type Traits struct {
	ReadOnly, Optimistic bool
	// Coordinator is the index, among the coordinators, of the only group that may
	// decide the transaction across shards. Because the id carries the index,
	// coordinators can be added at any time.
	Coordinator int
	Owner       Owner
}

// NewID returns an id that nobody can guess.
func NewID(birth Timestamp, origin NodeID, traits Traits) ID {
	var id ID
	binary.BigEndian.PutUint64(id[:], uint64(birth))
	binary.BigEndian.PutUint32(id[8:], uint32(origin))
	id[12] = byte(traits.Coordinator) << 4
	if traits.ReadOnly {
		id[12] |= readOnlyFlag
	}
	if traits.Optimistic {
		id[12] |= optimisticFlag
	}
	binary.BigEndian.PutUint32(id[13:], uint32(traits.Owner))
	_, _ = rand.Read(id[17:]) // documented never to fail
	return id
}

// Birth is when the attempt began or, if it is read-only, the time it reads at.
func (id ID) Birth() Timestamp { return Timestamp(binary.BigEndian.Uint64(id[:])) }

// Origin is the node at which the id was made. It is the home of an attached
// transaction. A Go client may open an owned one elsewhere, nearer to its keys.
func (id ID) Origin() NodeID { return NodeID(binary.BigEndian.Uint32(id[8:])) }

// ReadOnly reports whether the id names a snapshot.
func (id ID) ReadOnly() bool { return id[12]&readOnlyFlag != 0 }

// Optimistic reports whether the transaction reads without locks, and validates at commit.
func (id ID) Optimistic() bool { return id[12]&optimisticFlag != 0 }

// Coordinator is the index of the group that may decide the transaction across shards.
func (id ID) Coordinator() int { return int(id[12] >> 4) }

// Owner is who began the transaction.
func (id ID) Owner() Owner { return Owner(binary.BigEndian.Uint32(id[13:])) }

// Hash spreads ids evenly over the integers.
func (id ID) Hash() uint64 { return binary.BigEndian.Uint64(id[20:]) }

// IsZero reports whether id names no transaction.
func (id ID) IsZero() bool { return id == ID{} }

var idText = base32.NewEncoding("0123456789abcdefghjkmnpqrstvwxyz").WithPadding(base32.NoPadding)

// String spells the id with a checksum, so that a mistyped id is refused
// instead of being taken for a transaction that never committed.
func (id ID) String() string {
	sum := uint16(crc32.ChecksumIEEE(id[:]))
	return idText.EncodeToString(binary.BigEndian.AppendUint16(id[:], sum))
}

// ParseID is the inverse of ID.String.
func ParseID(s string) (ID, error) {
	var id ID
	raw, err := idText.DecodeString(s)
	copy(id[:], raw)
	if err != nil || id.String() != s || id.Birth() <= 0 {
		return ID{}, Invalid.Errorf("%.64q is not a transaction id; use the one that begin returned", s)
	}
	return id, nil
}

// Age ranks transactions for wound-wait. A retry keeps the Since of its first
// attempt, so it ends up the oldest and cannot starve.
type Age struct {
	Since Timestamp `msg:"s"`
	ID    ID        `msg:"i"`
}

// Compare is negative if a is older than b.
func (a Age) Compare(b Age) int {
	if c := cmp.Compare(a.Since, b.Since); c != 0 {
		return c
	}
	return bytes.Compare(a.ID[:], b.ID[:])
}

// Token proves that a transaction has held its locks on one shard without a
// break. It is never issued twice: Lead differs for every period of leadership,
// and Serial for every grant within it.
type Token struct {
	Lead   uint64 `msg:"l"`
	Serial uint64 `msg:"s"`
}

// IsZero reports whether no lock has been granted yet.
func (t Token) IsZero() bool { return t == Token{} }

// Term is a Raft term.
type Term uint64

// TermAck is a replica's report of its own term, read after a request arose. The
// request carries it to the leader, where it counts towards the majority that
// confirms leadership.
type TermAck struct {
	Node NodeID `msg:"n"`
	Term Term   `msg:"t"`
	Run  RunID  `msg:"r"`
}
