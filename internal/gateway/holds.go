package gateway

import (
	"math"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// holds remembers the oldest timestamp that was added lately: for at least one
// wire.Lease, and at most two. Nothing is ever removed, so a client that dies
// leaves nothing behind.
type holds struct {
	mu           sync.Mutex
	newer, older txn.Timestamp // zero if none
	turned       time.Time
}

func (h *holds) turn() {
	if age := time.Since(h.turned); age >= wire.Lease {
		if h.newer, h.older, h.turned = 0, h.newer, time.Now(); age >= 2*wire.Lease {
			h.older = 0
		}
	}
}

func (h *holds) add(at txn.Timestamp) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.turn(); at > 0 && (h.newer == 0 || at < h.newer) {
		h.newer = at
	}
}

func (h *holds) oldest() txn.Timestamp {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.turn()
	oldest := txn.Timestamp(math.MaxInt64)
	for _, at := range []txn.Timestamp{h.newer, h.older} {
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
	birth, snapshot = min(now, g.txnHolds.oldest()), min(now, g.snapshotHolds.oldest())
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
func (g *Gateway) OldestBackup() txn.Timestamp { return g.backupHolds.oldest() }
