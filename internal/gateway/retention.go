package gateway

import (
	"math"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// recentMinimum remembers the oldest timestamp that was added lately: for at least
// one wire.Lease, and at most two. Nothing has to be removed, so a client that dies
// leaves nothing behind.
type recentMinimum struct {
	mu sync.Mutex
	// These are the minimums of this period and of the one before, or zero for none.
	newer, older txn.Timestamp
	periodStart  time.Time
}

// rotate starts a new period if the present one is over. The caller holds mu.
func (m *recentMinimum) rotate() {
	elapsed := time.Since(m.periodStart)
	if elapsed < wire.Lease {
		return
	}
	m.older = m.newer
	if elapsed >= 2*wire.Lease {
		m.older = 0
	}
	m.newer = 0
	m.periodStart = time.Now()
}

func (m *recentMinimum) add(at txn.Timestamp) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.rotate()
	if at > 0 && (m.newer == 0 || at < m.newer) {
		m.newer = at
	}
}

// oldest returns the minimum, or the greatest timestamp if nothing was added lately.
func (m *recentMinimum) oldest() txn.Timestamp {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.rotate()
	oldest := txn.Timestamp(math.MaxInt64)
	for _, at := range []txn.Timestamp{m.newer, m.older} {
		if at != 0 {
			oldest = min(oldest, at)
		}
	}
	return oldest
}

// Oldest returns times at or below the birth of every transaction, and the
// time of every snapshot, that is open here or is opened from now on.
func (g *Gateway) Oldest() (birth, snapshot txn.Timestamp) {
	now := g.Monitor.Now()
	birth, snapshot = min(now, g.keptBirths.oldest()), min(now, g.keptSnapshots.oldest())
	g.mu.Lock()
	defer g.mu.Unlock()
	for id, t := range g.open {
		if at := txn.Timestamp(t.readAt.Load()); at != 0 {
			snapshot = min(snapshot, at)
		}
		if !id.ReadOnly() {
			birth = min(birth, id.Birth())
		}
	}
	return birth, snapshot
}

// OldestBackup returns the time of the oldest backup that is kept alive here,
// or the greatest timestamp if there is none.
func (g *Gateway) OldestBackup() txn.Timestamp { return g.keptBackups.oldest() }
