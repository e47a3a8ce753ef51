package mvcc

import (
	"bytes"
	"encoding/binary"
	"math"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// Latest is the read time that sees every version.
const Latest txn.Timestamp = math.MaxInt64

const (
	tagDeleted     byte = 0
	tagValue       byte = 1
	timestampBytes      = 8
)

// appendPrefix appends what all the versions of key start with.
func appendPrefix(b, key []byte) []byte {
	b = append(b, storage.UserPrefix)
	for {
		before, after, found := bytes.Cut(key, []byte{0})
		b = append(b, before...)
		if !found {
			return append(b, storage.Terminator...)
		}
		b = append(b, 0, 0xff)
		key = after
	}
}

func appendTimestamp(prefix []byte, at txn.Timestamp) []byte {
	return binary.BigEndian.AppendUint64(prefix, ^uint64(at))
}

func splitVersion(engineKey []byte) (prefix []byte, at txn.Timestamp) {
	n := len(engineKey) - timestampBytes
	return engineKey[:n], txn.Timestamp(^binary.BigEndian.Uint64(engineKey[n:]))
}

// userKey is the inverse of appendPrefix, and returns a copy.
func userKey(prefix []byte) []byte {
	return bytes.ReplaceAll(prefix[1:len(prefix)-len(storage.Terminator)], []byte{0, 0xff}, []byte{0})
}

// Span returns the engine keys of all versions of the keys in r.
func Span(r txn.Range) storage.Span {
	span := storage.Span{Start: appendPrefix(nil, r.Start), End: []byte{storage.UserPrefix + 1}}
	if len(r.End) > 0 {
		span.End = appendPrefix(nil, r.End)
	}
	return span
}
