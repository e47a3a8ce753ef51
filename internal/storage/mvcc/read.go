package mvcc

import (
	"bytes"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

const (
	// pageRows bounds the rows of a page, and so how far a locking scan locks
	// beyond what its caller has seen.
	pageRows = 1000
	// pageVisits bounds the keys that a page steps over, deleted ones included.
	pageVisits = 20 * pageRows
)

// Get returns the values at the given time of as many leading keys as fit in a
// chunk, and at least one.
func Get(r pebble.Reader, keys [][]byte, at txn.Timestamp) ([]txn.Value, error) {
	values := make([]txn.Value, 0, len(keys))
	err := storage.Iterate(r, storage.Span{}, func(it *pebble.Iterator) (err error) {
		seek := make([]byte, 0, 64)
		size := 0
		for _, key := range keys {
			var value txn.Value
			seek = appendTimestamp(appendPrefix(seek[:0], key), at)
			if it.SeekPrefixGE(seek) {
				value, err = current(it)
			} else {
				err = it.Error()
			}
			value.Data = bytes.Clone(value.Data)
			values = append(values, value)
			size += len(value.Data)
			if err != nil || size >= txn.ChunkBytes {
				break
			}
		}
		return err
	})
	return values, err
}

// current returns the version under the iterator. Its data is valid until the
// iterator moves.
func current(it *pebble.Iterator) (txn.Value, error) {
	stored, err := it.ValueAndErr()
	if err != nil || stored[0] == tagDeleted {
		return txn.Value{}, err
	}
	return txn.Value{Found: true, Data: stored[1:]}, nil
}

// Scan returns the first page of q at the given time.
func Scan(r pebble.Reader, q txn.Query, at txn.Timestamp) (txn.Page, error) {
	page := txn.Page{Covered: q.Range}
	var size, visits int
	rows := pageRows
	if q.Limit > 0 {
		rows = min(rows, q.Limit)
	}
	err := visible(r, q.Range, q.Reverse, at, func(prefix []byte, _ txn.Timestamp, value txn.Value) (bool, error) {
		if value.Found {
			pair := txn.Pair{Key: userKey(prefix)}
			if !q.KeysOnly {
				pair.Value = bytes.Clone(value.Data)
			}
			page.Pairs = append(page.Pairs, pair)
			size += len(pair.Key) + len(pair.Value)
		}
		visits++
		if len(page.Pairs) < rows && size < txn.ChunkBytes && visits < pageVisits {
			return true, nil
		}
		page.Covered = q.Through(userKey(prefix))
		return false, nil
	})
	return page, err
}

// visible passes visit each key of keys that has a version, with its value at
// the given time, until visit returns false. It seeks past the other versions,
// so their number does not matter.
func visible(r pebble.Reader, keys txn.Range, reverse bool, at txn.Timestamp, visit func(prefix []byte, written txn.Timestamp, value txn.Value) (bool, error)) error {
	if keys.Empty() {
		return nil
	}
	return storage.Iterate(r, Span(keys), func(it *pebble.Iterator) (err error) {
		var seek []byte
		var ok bool
		if reverse {
			ok = it.Last()
		} else {
			ok = it.First()
		}
		for ok {
			prefix, written := splitVersion(it.Key())
			seek = appendTimestamp(append(seek[:0], prefix...), at)
			prefix = seek[:len(prefix)]
			if reverse || written > at {
				ok = it.SeekGE(seek)
			}
			var value txn.Value
			sameKey := ok && bytes.HasPrefix(it.Key(), prefix)
			if sameKey {
				_, written = splitVersion(it.Key())
				value, err = current(it)
			} else {
				err = it.Error()
			}
			if err != nil {
				return err
			}
			if more, err := visit(prefix, written, value); !more || err != nil {
				return err
			}
			if reverse {
				ok = it.SeekLT(prefix)
			} else if sameKey {
				ok = it.NextPrefix()
			}
		}
		return nil
	})
}

// WrittenSince returns a key of the range that has a version after the given
// time, or nil.
func WrittenSince(r pebble.Reader, keys txn.Range, since txn.Timestamp) (key []byte, err error) {
	err = visible(r, keys, false, Latest, func(prefix []byte, written txn.Timestamp, _ txn.Value) (bool, error) {
		if written > since {
			key = userKey(prefix)
		}
		return key == nil, nil
	})
	return key, err
}
