package shard

import (
	"context"
	"time"

	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// TouchPeriod is how often a gateway reports that its open transactions are alive,
// and how often a shard looks for those that have not been reported.
const TouchPeriod = 250 * time.Millisecond

// These are the periods of silence after which a leader acts. They count ticks and
// not time, so that a pause of the leader is not blamed on others.
const (
	// After askTicks, a prepared transaction asks its coordinator for the decision.
	askTicks = 3
	// A transaction may await its caller for days, so it asks only every awaitsCallerTicks.
	awaitsCallerTicks = 20
	// After evictTicks, an open transaction that is in somebody's way loses its locks.
	evictTicks = 5
	// After expireTicks, any open transaction loses its locks.
	expireTicks = 32
)

func (l *leader) touch(_ context.Context, req *TouchRequest) (*rpc.Empty, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, id := range req.IDs {
		if h := l.holders[id]; h != nil {
			h.touch()
		}
	}
	return nil, nil
}

// reap runs every TouchPeriod, and acts on the transactions that have been silent for
// too long. It also fits the cache to the number of shards that the node now leads.
func (l *leader) reap() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cache.limit = l.machine.service.cacheShare()
	for _, h := range l.holders {
		h.tick()
		if h.startAsking() {
			l.config.Tasks.Go(func() { l.ask(h) })
		}
		if h.woundProof() {
			continue
		}
		inTheWay := h.silence >= evictTicks && h.Contended()
		if inTheWay || h.silence >= expireTicks {
			l.locks.Release(&h.Holder, txn.Aborted.Errorf("its node stopped answering, so its locks were freed").Because(txn.CauseExpired, nil))
		}
	}
}
