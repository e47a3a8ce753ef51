package gateway

import (
	"context"
	"time"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// keepAlive renews what a Go client has open, and tells it the cluster's time.
func (g *Gateway) keepAlive(_ context.Context, _ rpc.Header, req *wire.KeepAliveRequest) (*wire.Stamp, error) {
	for _, id := range req.IDs {
		g.keptBirths.add(id.Birth())
		if t := g.lookup(id); t != nil {
			t.silentTicks.Store(0)
		}
	}
	g.keptSnapshots.add(req.OldestSnapshot)
	g.keptBackups.add(req.OldestBackup)
	now := g.Monitor.Now()
	if now == 0 {
		return nil, txn.Unavailable.Errorf("node %d has not yet heard from a majority", g.Peers.Self())
	}
	return &wire.Stamp{Timestamp: now}, nil
}

// tick ends the transactions that nobody uses. It tells the shards where the others
// have locks that they are still alive.
func (g *Gateway) tick() {
	g.reads.tick()
	g.starts.tick()
	touches := make(map[txn.GroupID][]txn.ID)
	var idle []*transaction
	g.mu.Lock()
	for id, t := range g.open {
		t.idleTicks.Add(1)
		wholeTicks := t.silentTicks.Add(1) - 1
		if time.Duration(wholeTicks)*shard.TouchPeriod >= t.idleTimeout && !t.busy() {
			idle = append(idle, t)
		}
		for _, i := range t.visited() {
			if !g.touching[i] {
				touches[i] = append(touches[i], id)
			}
		}
	}
	for i := range touches {
		g.touching[i] = true
	}
	g.mu.Unlock()
	for _, t := range idle {
		t.expire()
	}
	for i, ids := range touches {
		g.Tasks.Go(func() { g.touch(i, ids) })
	}
}

func (g *Gateway) touch(i txn.GroupID, ids []txn.ID) {
	ctx, cancel := context.WithTimeout(g.Tasks.Context(), 2*shard.TouchPeriod)
	defer cancel()
	_, _ = shard.Touch.Call(ctx, g.Router.To(i), &shard.TouchRequest{IDs: ids}) // The next tick repeats it.
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.touching, i)
}

// expire aborts the transaction for idleness, unless it has come into use.
func (t *transaction) expire() {
	if !t.turn.TryLock() {
		return
	}
	defer t.turn.Unlock()
	if t.ended == nil {
		t.end(&ending{err: txn.Aborted.Errorf("it was idle for more than %v", t.idleTimeout).Because(txn.CauseExpired, nil)})
		t.gateway.Tasks.Go(t.release)
	}
}
