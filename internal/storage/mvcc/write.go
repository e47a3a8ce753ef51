package mvcc

import (
	"errors"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/txn"
)

// Add adds the version that a Put or Delete makes to b.
func Add(b *pebble.Batch, w txn.Write, at txn.Timestamp) error {
	var scratch [128]byte
	return add(b, appendTimestamp(appendPrefix(scratch[:0], w.Key), at), txn.Value{Found: w.Op == txn.Put, Data: w.Value})
}

func add(b *pebble.Batch, engineKey []byte, value txn.Value) error {
	op := b.SetDeferred(len(engineKey), 1+len(value.Data))
	copy(op.Key, engineKey)
	op.Value[0] = tagDeleted
	if value.Found {
		op.Value[0] = tagValue
	}
	copy(op.Value[1:], value.Data)
	return op.Finish()
}

// spillBytes is the size at which a Bulk writes out what it has.
const spillBytes = 1 << 20

// Bulk writes a transaction of any size straight to the engine, in bounded
// batches. That is not atomic, and need not be: the keys stay locked until the
// entry is applied, and a replay after a crash writes the same versions again.
type Bulk struct {
	db     *pebble.DB
	at     txn.Timestamp
	batch  *pebble.Batch
	ranges txn.RangeSet // to delete, last
}

// NewBulk starts writing versions with the given timestamp.
func NewBulk(db *pebble.DB, at txn.Timestamp) *Bulk {
	return &Bulk{db: db, at: at, batch: db.NewBatch()}
}

// Write adds the writes. A Put or Delete overrides any DeleteRange around it.
func (b *Bulk) Write(writes []txn.Write) error {
	for _, w := range writes {
		if w.Op == txn.DeleteRange {
			b.ranges.Add(w.Range())
			continue
		}
		if err := Add(b.batch, w, b.at); err != nil {
			return err
		}
		if err := b.spill(spillBytes); err != nil {
			return err
		}
	}
	return nil
}

// deleteRange deletes the keys that the transaction has not written itself. A
// deletion that a put then replaced could be seen, or swept, in between.
func (b *Bulk) deleteRange(keys txn.Range) error {
	var engineKey []byte
	return visible(b.db, keys, false, b.at, func(prefix []byte, written txn.Timestamp, value txn.Value) (bool, error) {
		if !needsTombstone(value, written, b.at) {
			return true, nil
		}
		engineKey = appendTimestamp(append(engineKey[:0], prefix...), b.at)
		if err := add(b.batch, engineKey, txn.Value{}); err != nil {
			return false, err
		}
		return true, b.spill(spillBytes)
	})
}

// spill commits the batch and starts another, unless it is below the threshold.
func (b *Bulk) spill(threshold int) error {
	if b.batch.Len() < threshold {
		return nil
	}
	err := b.batch.Commit(pebble.NoSync)
	err = errors.Join(err, b.batch.Close())
	b.batch = b.db.NewBatch()
	return err
}

// Close writes out the rest, and deletes the ranges.
func (b *Bulk) Close() error {
	err := b.finish()
	return errors.Join(err, b.batch.Close())
}

func (b *Bulk) finish() error {
	// The range deletions read the engine, so the single keys must be there first.
	if err := b.spill(0); err != nil {
		return err
	}
	for keys := range b.ranges.All() {
		if err := b.deleteRange(keys); err != nil {
			return err
		}
	}
	return b.spill(0)
}

// Discard ends a Bulk without writing out the rest. What has been spilled stays.
func (b *Bulk) Discard() { _ = b.batch.Close() }
