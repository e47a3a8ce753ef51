package mvcc

import (
	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/txn"
)

// Expansion is the start of a range deletion, as deletions of single keys.
type Expansion struct {
	Deletes []txn.Write
	// Bytes measures the keys that were looked at, deleted ones included. Each
	// counts txn.ItemOverhead more than its length.
	Bytes int
	// Rest is the keys that are left, if More says that any are.
	Rest txn.Range
	More bool
}

// Expand lists what a Bulk with the given timestamp would delete from the start
// of keys. It stops once it has looked at the given number of bytes.
func Expand(r pebble.Reader, keys txn.Range, at txn.Timestamp, maxBytes int) (e Expansion, err error) {
	err = visible(r, keys, false, at, func(prefix []byte, written txn.Timestamp, value txn.Value) (bool, error) {
		key := userKey(prefix)
		if needsTombstone(value, written, at) {
			e.Deletes = append(e.Deletes, txn.Write{Op: txn.Delete, Key: key})
		}
		e.Bytes += len(key) + txn.ItemOverhead
		if e.Bytes >= maxBytes {
			e.Rest = txn.Range{Start: txn.Next(key), End: keys.End}
			e.More = true
		}
		return !e.More, nil
	})
	return e, err
}

// needsTombstone reports whether a range deletion at the given time deletes a
// version. A version that the deleting transaction has written itself is spared.
func needsTombstone(value txn.Value, written, at txn.Timestamp) bool {
	return value.Found && written != at
}
