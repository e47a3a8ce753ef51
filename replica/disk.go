package replica

import (
	"errors"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/storage"
)

// disk is the log engine that all groups share.
type disk struct {
	db                *pebble.DB
	failure           func() error // a sync counts only if this is nil after it
	started, finished atomic.Uint64
}

func newDisk(engines *storage.Engines) *disk { return &disk{db: engines.Log, failure: engines.Err} }

// write commits what fill puts in a batch, and returns once that is synced.
func (d *disk) write(fill func(*pebble.Batch) error) error {
	synced, err := d.begin(fill)
	if err != nil {
		return err
	}
	return synced()
}

// begin makes a batch readable and starts its sync. Unless it fails, the caller
// must call synced, which waits for that. Batches are synced in order.
func (d *disk) begin(fill func(*pebble.Batch) error) (synced func() error, err error) {
	d.started.Add(1)
	b := d.db.NewBatch()
	if err = fill(b); err == nil {
		err = d.db.ApplyNoSyncWait(b, pebble.Sync)
	}
	if err != nil {
		d.finished.Add(1)
		return nil, errors.Join(err, b.Close())
	}
	return func() error {
		defer d.finished.Add(1)
		return errors.Join(b.SyncWait(), d.failure(), b.Close())
	}, nil
}
