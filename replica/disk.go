package replica

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/storage"
)

const (
	// stallTicks without a finished log write mean that the disk has stalled.
	stallTicks = 7
	markPeriod = time.Second
)

// writeCounter counts writes, to tell whether they make progress.
type writeCounter struct {
	started, finished atomic.Uint64

	// Only tick uses these.
	finishedBefore uint64
	stuckTicks     int
}

func (c *writeCounter) track(write func() error) error {
	c.started.Add(1)
	defer c.finished.Add(1)
	return write()
}

// tick is called once in each tickPeriod, and reports whether the writes have stalled.
func (c *writeCounter) tick() (stalled bool) {
	finished := c.finished.Load()
	idle := c.started.Load() == finished
	if idle || finished != c.finishedBefore {
		c.stuckTicks = 0
	} else {
		c.stuckTicks++
	}
	c.finishedBefore = finished
	return c.stuckTicks >= stallTicks
}

// disk is the way by which all of a node's groups write their Raft state.
type disk struct {
	engines *storage.Engines
	writeCounter
}

// write commits what fill puts in a batch of the log engine, and returns once the
// batch is synced.
func (d *disk) write(fill func(*pebble.Batch) error) error {
	synced, err := d.startWrite(fill)
	if err != nil {
		return err
	}
	return synced()
}

// startWrite makes a batch readable and starts its sync. Unless it fails, the caller
// must call synced, which waits for the sync. Batches are synced in order.
func (d *disk) startWrite(fill func(*pebble.Batch) error) (synced func() error, err error) {
	d.started.Add(1)
	b := d.engines.Log.NewBatch()
	err = fill(b)
	if err == nil {
		err = d.engines.Log.ApplyNoSyncWait(b, pebble.Sync)
	}
	if err != nil {
		d.finished.Add(1)
		return nil, errors.Join(err, b.Close())
	}
	return func() error {
		defer d.finished.Add(1)
		err := b.SyncWait()
		if err == nil {
			err = d.engines.Err() // The engine hides a failed sync.
		}
		return errors.Join(err, b.Close())
	}, nil
}

// watchForStalls notices a log write that does not finish. Raft sends heartbeats
// from another goroutine, so a leader that can store nothing would otherwise
// lead for ever. While the disk is stalled, this node's groups send none. Nor does a
// group whose own file is stalled while the others make progress.
func (h *Host) watchForStalls() {
	h.tasks.Every(h.tasks.Context(), tickPeriod, func() {
		stalled := h.disk.tick()
		wasStalled := h.stalled.Swap(stalled)
		if stalled && !wasStalled {
			h.config.Logger.Warn("the disk has stalled; giving up leadership")
		}
		for _, r := range h.all() {
			r.checkForStall()
		}
	})
}

func (r *Replica) checkForStall() {
	stalled := r.store.durable.tick()
	wasStalled := r.stalled.Swap(stalled)
	if stalled && !wasStalled && !r.host.stalled.Load() {
		r.logger.Warn("the group's Raft file has stalled; giving up leadership")
	}
}

// keepMarking raises the directory's mark in each period in which a log was written.
func (h *Host) keepMarking() {
	var marked uint64
	h.tasks.Every(h.tasks.Context(), markPeriod, func() {
		finished := h.disk.finished.Load()
		if finished == marked {
			return
		}
		marked = finished
		if err := h.config.Engines.Mark(); err != nil {
			h.config.Logger.Warn("could not record the log's progress", "error", err)
		}
	})
}
