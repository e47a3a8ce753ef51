package client

import (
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

// leases is what the client keeps alive.
type leases struct {
	mu        sync.Mutex
	closed    bool
	txns      map[*Txn]struct{}
	snapshots map[*Snapshot]struct{}
}

// edit runs fn under the mutex, unless the client is closing.
func (l *leases) edit(fn func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.txns == nil {
		l.txns, l.snapshots = make(map[*Txn]struct{}), make(map[*Snapshot]struct{})
	}
	if !l.closed {
		fn()
	}
}

func (l *leases) close() (open []*Txn) {
	l.edit(func() { open, l.closed = slices.Collect(maps.Keys(l.txns)), true })
	return open
}

// keepAlive renews every lease at every connected node. A node ignores the ids
// that do not live on it, except that they hold back its floor, which a
// transaction that has sent nothing yet relies on.
func (c *Client) keepAlive() {
	var req wire.KeepAliveRequest
	c.leases.edit(func() {
		for t := range c.leases.txns {
			req.IDs = append(req.IDs, t.id)
		}
		for s := range c.leases.snapshots {
			if req.OldestSnapshot == 0 || s.at < req.OldestSnapshot {
				req.OldestSnapshot = s.at
			}
			if s.backup && (req.OldestBackup == 0 || s.at < req.OldestBackup) {
				req.OldestBackup = s.at
			}
		}
	})
	ctx := c.tasks.Context()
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
