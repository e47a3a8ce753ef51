package gateway

import (
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// writeStats counts a transaction's writes. It can be read while a request is being served.
type writeStats struct{ writes, bytes atomic.Int64 }

func (s *writeStats) count(writes []txn.Write) {
	var count, bytes int64
	for _, w := range writes {
		if w.Op.Changes() {
			count++
			bytes += int64(w.Size())
		}
	}
	s.writes.Add(count)
	s.bytes.Add(bytes)
}

// List describes the transactions that live here. There are at most MaxOpen.
func (g *Gateway) List() (list wire.TransactionsReply) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for id, t := range g.open {
		status := wire.TxnStatus{ID: id, Node: g.Peers.Self(), Writes: int(t.writeStats.writes.Load()), WriteBytes: int(t.writeStats.bytes.Load())}
		if !t.busy() {
			status.Idle = time.Duration(max(t.idleTicks.Load()-1, 0)) * shard.TouchPeriod
		}
		list.Transactions = append(list.Transactions, status)
	}
	return list
}

// Open counts the transactions that live here.
func (g *Gateway) Open() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.open)
}

// Refused counts the requests that were turned away as overload.
func (g *Gateway) Refused() uint64 { return g.reads.refused.Load() + g.starts.refused.Load() }

// Draining reports whether the gateway refuses new transactions.
func (g *Gateway) Draining() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.draining
}
