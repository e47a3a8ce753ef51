package client

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// lease is the part of a transaction that its client keeps. Nothing in it points
// back at the Txn, so the garbage collector can tell when the program has dropped
// the Txn.
type lease struct {
	id      txn.ID
	home    atomic.Pointer[session]
	dropped atomic.Bool

	// mu is held for the whole of each call. It guards the two fields below, and
	// the fields of the Txn that change.
	mu      tasks.Mutex
	state   state
	failure error // nil if the transaction is open, committed or rolled back

	idleTimeout time.Duration             // zero for none
	lastUse     atomic.Pointer[time.Time] // kept only with an idleTimeout
}

// markDropped is the cleanup of a handle. It runs on a goroutine of the runtime,
// and leaves the work to the next keepAlive.
func markDropped(dropped *atomic.Bool) { dropped.Store(true) }

func (l *lease) lock() { l.mu.Lock() }

func (l *lease) unlock() {
	l.touch()
	l.mu.Unlock()
}

// touch starts the idle time afresh.
func (l *lease) touch() {
	if l.idleTimeout > 0 {
		l.lastUse.Store(new(time.Now()))
	}
}

// errIdle is wrapped by the failure of a transaction that has passed its idleTimeout.
var errIdle = errors.New("see IdleTimeout")

// expire fails a transaction that was dropped or has been idle for too long, and
// reports whether it did. It never fails a transaction during a call.
func (l *lease) expire() bool {
	if l.idleTimeout == 0 && !l.dropped.Load() {
		return false
	}
	if !l.mu.TryLock() {
		return false
	}
	defer l.mu.Unlock()
	switch {
	case l.dropped.Load():
		l.failure = txn.Aborted.Errorf("the program dropped it")
	case time.Since(*l.lastUse.Load()) > l.idleTimeout:
		idle := txn.Aborted.Errorf("it was idle for more than %v", l.idleTimeout).Because(txn.CauseExpired, nil)
		l.failure = fmt.Errorf("%w (%w)", idle, errIdle)
	default:
		return false
	}
	l.state = stateFailed
	return true
}

// release asks the transaction's node to free its locks.
func (l *lease) release(ctx context.Context) {
	if home := l.home.Load(); home != nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), rollbackTime)
		defer cancel()
		_, _ = wire.Rollback.Call(ctx, home, &wire.RollbackRequest{ID: l.id, Unsent: true})
	}
}

// revoke stops renewing a lease, and releases it in the background. It must be
// called within leases.edit.
func (c *Client) revoke(ctx context.Context, l *lease) {
	delete(c.leases.txns, l)
	c.rollbacks.Go(func() { l.release(ctx) })
}

// snapshotLease is the part of a snapshot that its client keeps. Nothing in it points
// back at the Snapshot.
type snapshotLease struct {
	at      txn.Timestamp
	backup  bool // under the mutex of the leases
	dropped atomic.Bool
}

// leases is what the client keeps alive.
type leases struct {
	mu        sync.Mutex
	closed    bool
	txns      map[*lease]struct{}
	snapshots map[*snapshotLease]struct{}
}

// edit runs fn under the mutex, unless the client is closing.
func (l *leases) edit(fn func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.txns == nil {
		l.txns = make(map[*lease]struct{})
		l.snapshots = make(map[*snapshotLease]struct{})
	}
	if !l.closed {
		fn()
	}
}

// close ends all edits, and returns the transactions that are still open.
func (l *leases) close() (open []*lease) {
	l.edit(func() {
		open = slices.Collect(maps.Keys(l.txns))
		l.closed = true
	})
	return open
}

// keepAlive ends the leases that have expired, and renews the others at every
// connected node. Even a node that is not a transaction's home keeps its floor below
// that transaction's birth. A transaction that has sent nothing yet relies on this.
func (c *Client) keepAlive() {
	var req wire.KeepAliveRequest
	ctx := c.tasks.Context()
	c.leases.edit(func() {
		for l := range c.leases.txns {
			if l.expire() {
				c.revoke(ctx, l)
			} else {
				req.IDs = append(req.IDs, l.id)
			}
		}
		for s := range c.leases.snapshots {
			if s.dropped.Load() {
				delete(c.leases.snapshots, s)
				continue
			}
			if req.OldestSnapshot == 0 || s.at < req.OldestSnapshot {
				req.OldestSnapshot = s.at
			}
			if s.backup && (req.OldestBackup == 0 || s.at < req.OldestBackup) {
				req.OldestBackup = s.at
			}
		}
	})
	if req.OldestSnapshot != 0 || len(req.IDs) > 0 {
		c.tasks.Go(func() { _, _ = c.session(ctx) }) // reconnects, if the node in use is gone
	}
	for _, e := range c.endpoints() {
		s := e.ready()
		if s == nil {
			continue
		}
		if !s.renewing.CompareAndSwap(false, true) {
			continue // The node has yet to answer the last renewal.
		}
		c.tasks.Go(func() {
			defer s.renewing.Store(false)
			if reply, err := wire.KeepAlive.Call(ctx, s, &req); err == nil {
				c.clock.set(reply.Timestamp, time.Now())
			}
		})
	}
}
