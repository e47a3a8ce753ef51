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

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// clock runs on from the latest word on the cluster's time.
type clock struct {
	latest atomic.Pointer[reading]

	mu      sync.Mutex
	lastAge txn.Timestamp
}

type reading struct {
	cluster txn.Timestamp
	local   time.Time
}

func (c *clock) set(now txn.Timestamp, at time.Time) {
	if old := c.latest.Load(); old == nil || at.After(old.local) {
		c.latest.Store(&reading{now, at})
	}
}

func (c *clock) now() txn.Timestamp {
	r := c.latest.Load()
	if r == nil {
		return 0
	}
	return r.cluster.Add(time.Since(r.local))
}

// age ranks a transaction born now behind the client's earlier ones, although
// a delayed reading sets the clock back a little. A large step back corrects a
// wrong time, and is followed.
func (c *clock) age(now txn.Timestamp) txn.Timestamp {
	c.mu.Lock()
	defer c.mu.Unlock()
	if now <= c.lastAge && c.lastAge < now.Add(wire.Lease) {
		now = c.lastAge + 1
	}
	c.lastAge = now
	return now
}

// lease is the part of a transaction that its client keeps. Nothing in it points
// back at the Txn, so the garbage collector can tell when the program has dropped that.
type lease struct {
	id      txn.ID
	home    atomic.Pointer[session]
	turn    chan struct{} // held during a call, and to use failure
	failure error         // why it can no longer commit
	dropped atomic.Bool

	idleTimeout time.Duration             // zero for none
	lastUse     atomic.Pointer[time.Time] // kept only with an idleTimeout
}

// markDropped is the cleanup of a handle. It runs on a goroutine of the runtime,
// and leaves the work to the next keepAlive.
func markDropped(dropped *atomic.Bool) { dropped.Store(true) }

func (l *lease) lock() { l.turn <- struct{}{} }

func (l *lease) unlock() {
	l.touch()
	<-l.turn
}

// touch starts the idle time afresh.
func (l *lease) touch() {
	if l.idleTimeout > 0 {
		l.lastUse.Store(new(time.Now()))
	}
}

// errIdle is within the failure of a transaction that has passed its idleTimeout.
var errIdle = errors.New("see IdleTimeout")

// lapse fails a transaction that was dropped or has been idle for too long, and
// reports whether it did. One that is in a call is left alone.
func (l *lease) lapse() bool {
	if l.idleTimeout == 0 && !l.dropped.Load() {
		return false
	}
	select {
	case l.turn <- struct{}{}:
		defer func() { <-l.turn }()
	default:
		return false
	}
	switch {
	case l.dropped.Load():
		l.failure = txn.Aborted.Errorf("the program dropped it")
	case time.Since(*l.lastUse.Load()) > l.idleTimeout:
		idle := txn.Aborted.Errorf("it was idle for more than %v", l.idleTimeout).Because(txn.CauseExpired, nil)
		l.failure = fmt.Errorf("%w (%w)", idle, errIdle)
	}
	return l.failure != nil
}

// release asks the transaction's node to free its locks.
func (l *lease) release(ctx context.Context) {
	if home := l.home.Load(); home != nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), rollbackTime)
		defer cancel()
		_, _ = wire.Rollback.Call(ctx, home, &wire.RollbackRequest{ID: l.id, Unsent: true})
	}
}

// revoke stops renewing a lease, and releases it in the background. It is for use within edit.
func (c *Client) revoke(ctx context.Context, l *lease) {
	delete(c.leases.txns, l)
	c.rollbacks.Go(func() { l.release(ctx) })
}

// snapshotLease is to a Snapshot what a lease is to a Txn.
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
		l.txns, l.snapshots = make(map[*lease]struct{}), make(map[*snapshotLease]struct{})
	}
	if !l.closed {
		fn()
	}
}

func (l *leases) close() (open []*lease) {
	l.edit(func() { open, l.closed = slices.Collect(maps.Keys(l.txns)), true })
	return open
}

// keepAlive ends the leases that have lapsed, and renews the others at every
// connected node. A node ignores the ids that do not live on it, except that they
// hold back its floor, which a transaction that has sent nothing yet relies on.
func (c *Client) keepAlive() {
	var req wire.KeepAliveRequest
	ctx := c.tasks.Context()
	c.leases.edit(func() {
		for l := range c.leases.txns {
			if l.lapse() {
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
		s := e.session.Load()
		if s == nil || s.hello.Cluster != c.Cluster() || s.hello.Cluster == 0 || s.conn.Broken() || !s.renewing.CompareAndSwap(false, true) {
			continue
		}
		c.tasks.Go(func() {
			defer s.renewing.Store(false)
			if reply, err := wire.KeepAlive.Call(ctx, s, &req); err == nil {
				c.clock.set(reply.Timestamp, time.Now())
			}
		})
	}
}
