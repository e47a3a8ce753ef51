package kv

import (
	"bytes"
	"time"

	"github.com/kvd-db/kvd/txn"
)

// Timestamp is a transaction's place in the serial order, in Unix nanoseconds.
type Timestamp int64

// Time returns the wall time, by the cluster's clocks, that t stands for.
func (t Timestamp) Time() time.Time { return txn.Timestamp(t).Time() }

// TxID names one attempt at a transaction. It is plain text, which can be
// stored and later given to DB.Resolve or to kvctl resolve.
type TxID string

// String returns the id as text.
func (id TxID) String() string { return string(id) }

// Range is the keys from Start up to, but not including, End. A nil bound is no bound,
// so the zero Range is every key. An End that is empty but not nil selects no key.
type Range struct {
	Start, End []byte
}

// Prefix returns the range of the keys that begin with p.
func Prefix(p []byte) Range { return Range(txn.Prefix(p)) }

func (r Range) internal() txn.Range {
	if r.End != nil && len(r.End) == 0 {
		// No key is below an empty End, but in a txn.Range an empty End is no bound.
		return txn.Range{Start: []byte{0}, End: []byte{0}}
	}
	return txn.Range{Start: bytes.Clone(r.Start), End: bytes.Clone(r.End)}
}

// Pair is one row of a scan. With KeysOnly, Value is nil.
type Pair struct {
	Key, Value []byte
}
