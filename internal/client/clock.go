package client

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// clock estimates the cluster's time, as the latest reading from a node plus the
// time that has passed here since.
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

// age returns the age of a transaction that is born now. Ages rise in the order of
// the calls, although a delayed reading sets the clock back a little. A large step
// back corrects a wrong time, and ages follow it.
func (c *clock) age(now txn.Timestamp) txn.Timestamp {
	c.mu.Lock()
	defer c.mu.Unlock()
	if now <= c.lastAge && c.lastAge < now.Add(wire.Lease) {
		now = c.lastAge + 1
	}
	c.lastAge = now
	return now
}
