package mvcc

import (
	"bytes"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// sweepVisits bounds the versions that one call of Sweep looks at.
const sweepVisits = 8192

// Swept is what one call of Sweep has done.
type Swept struct {
	// Rest is the keys that are left, if More says that any are.
	Rest txn.Range
	More bool
	// Bytes is about the size of the deleted versions, before compression.
	Bytes uint64
}

// Sweep deletes, from the start of keys, versions that no read at or above the
// horizon can see: all but a key's newest version at or below the horizon, and
// that version too if it is a deletion.
func Sweep(db *pebble.DB, keys txn.Range, horizon txn.Timestamp) (swept Swept, err error) {
	batch := db.NewBatch()
	defer func() { _ = batch.Close() }()
	err = storage.Iterate(db, Span(keys), func(it *pebble.Iterator) error {
		visits := 0
		for ok := it.First(); ok; ok = it.Valid() {
			prefix, _ := splitVersion(it.Key())
			if visits >= sweepVisits {
				swept.Rest = txn.Range{Start: userKey(prefix), End: keys.End}
				swept.More = true
				return nil
			}
			n, err := swept.sweepKey(batch, it, horizon)
			if err != nil {
				return err
			}
			visits += n
		}
		return nil
	})
	if err != nil {
		return swept, err
	}
	return swept, batch.Commit(pebble.NoSync)
}

// sweepKey sweeps the key under the iterator, and leaves the iterator on the next key.
func (s *Swept) sweepKey(batch *pebble.Batch, it *pebble.Iterator, horizon txn.Timestamp) (visits int, err error) {
	prefix, written := splitVersion(it.Key())
	prefix = bytes.Clone(prefix)
	if written > horizon {
		found := it.SeekGE(appendTimestamp(prefix, horizon))
		if !found || !bytes.HasPrefix(it.Key(), prefix) {
			return 1, it.Error()
		}
	}
	newest, err := current(it)
	if err != nil {
		return 0, err
	}
	var tombstone []byte
	if !newest.Found {
		tombstone = bytes.Clone(it.Key())
	}
	for visits = 1; it.Next() && bytes.HasPrefix(it.Key(), prefix); visits++ {
		value := it.LazyValue()
		s.Bytes += uint64(len(it.Key()) + value.Len())
		if err := batch.Delete(it.Key(), nil); err != nil {
			return 0, err
		}
		if batch.Len() >= spillBytes {
			if err := batch.Commit(pebble.NoSync); err != nil {
				return 0, err
			}
			batch.Reset()
		}
	}
	if err := it.Error(); err != nil || tombstone == nil {
		return visits, err
	}
	// The tombstone goes last, because it must hide any older value that remains.
	return visits, batch.Delete(tombstone, nil)
}

// Readable passes visit the versions that Sweep would keep. Replicas sweep at
// their own pace, so only these can be compared.
func Readable(r pebble.Reader, keys txn.Range, horizon txn.Timestamp, visit func(key, value []byte) error) error {
	var metAtHorizon []byte // the last key whose version at the horizon was met
	return storage.Walk(r, Span(keys), func(key, value []byte) error {
		if prefix, written := splitVersion(key); written <= horizon {
			if bytes.Equal(prefix, metAtHorizon) {
				return nil
			}
			metAtHorizon = append(metAtHorizon[:0], prefix...)
			if value[0] == tagDeleted {
				return nil
			}
		}
		return visit(key, value)
	})
}
