package storage

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/txn"
)

// The first byte of an engine key.
const (
	// UserPrefix starts a version of a user's key, in the data engine. It
	// names no shard, so a range can change hands without being copied.
	UserPrefix byte = 'd'
	// groupPrefix starts a group's own records, in either engine.
	groupPrefix byte = 'g'
)

// Kind is the byte after the group in a group's key.
type Kind byte

// The kinds of record in the data engine.
const (
	Applied    Kind = 'a'
	Ceiling    Kind = 'c'
	Descriptor Kind = 'd'
	Fenced     Kind = 'x' // then a transaction id
	Order      Kind = 'q'
	Seed       Kind = 'b'
	Topology   Kind = 'y'
	Floor      Kind = 'f'
	Horizon    Kind = 'h'
	Outcome    Kind = 'o' // then a transaction id
	Pending    Kind = 'p' // then a transaction id
	Staged     Kind = 's' // then a lock token and a sequence number
)

// The kinds of record in the log engine.
const (
	BoltCommits Kind = 'k' // only with the Bolt store
	Entry       Kind = 'e' // then an index
	Mark        Kind = 'm' // in group zero
	Quarantine  Kind = 'w'
	Run         Kind = 'r' // in group zero, then a number
	Self        Kind = 'i'
	Snapshot    Kind = 'n'
	Term        Kind = 't'
	Vote        Kind = 'v'
)

// keyHeadBytes is the length of a group's key before its suffix.
const keyHeadBytes = 6

// Key returns the key of one of a group's records.
func Key(group txn.GroupID, kind Kind, suffix ...byte) []byte {
	key := append(make([]byte, 0, keyHeadBytes+len(suffix)), groupPrefix)
	key = binary.BigEndian.AppendUint32(key, uint32(group))
	return append(append(key, byte(kind)), suffix...)
}

// Span is the engine keys from Start up to, but not including, End.
type Span struct{ Start, End []byte }

// KindSpan returns the span of all of a group's records of one kind.
func KindSpan(group txn.GroupID, kind Kind) Span {
	return Span{Key(group, kind), Key(group, kind+1)}
}

// GroupSpan returns the span of all of a group's records.
func GroupSpan(group txn.GroupID) Span { return Span{Key(group, 0), Key(group, 0xff)} }

// allGroupsSpan returns the span of the records of all groups.
func allGroupsSpan() Span { return Span{[]byte{groupPrefix}, []byte{groupPrefix + 1}} }

// Terminator ends the escaped user key in an engine key. The version follows.
const Terminator = "\x00\x01"

// split tells Pebble where a version starts, so that its filters cover all the
// versions of a key and its iterators can step over them at once.
func split(key []byte) int {
	if len(key) > 0 && key[0] == UserPrefix {
		if i := bytes.Index(key, []byte(Terminator)); i >= 0 {
			return i + len(Terminator)
		}
	}
	return len(key)
}

// comparer breaks one of Pebble's rules, that a prefix stays valid when its
// leading bytes are removed. Only synthetic prefixes rely on that, so tables
// must never be ingested with one.
func comparer() *pebble.Comparer {
	c := *pebble.DefaultComparer
	c.Name = "kvd.v1"
	c.Split = split
	// Pebble's errors quote keys, and end up in the log.
	c.FormatKey = func(key []byte) fmt.Formatter {
		if len(key) > 0 && key[0] == UserPrefix {
			key = []byte("(a user's key)")
		}
		return pebble.DefaultComparer.FormatKey(key)
	}
	c.ImmediateSuccessor = func(dst, prefix []byte) []byte {
		dst = append(dst, prefix...)
		if len(prefix) > 0 && prefix[0] == UserPrefix && bytes.HasSuffix(prefix, []byte(Terminator)) {
			dst[len(dst)-1]++
			return dst
		}
		return append(dst, 0)
	}
	return &c
}
