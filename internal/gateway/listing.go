package gateway

import (
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// tally counts a transaction's writes, for readers who do not have its turn.
type tally struct{ writes, bytes atomic.Int64 }

func (t *tally) count(writes []txn.Write) {
	var count, bytes int64
	for _, w := range writes {
		if w.Op.Changes() {
			count, bytes = count+1, bytes+int64(w.Size())
		}
	}
	t.writes.Add(count)
	t.bytes.Add(bytes)
}

// List describes the transactions that live here. There are at most maxOpen.
func (g *Gateway) List() (list wire.TransactionsReply) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for id, t := range g.open {
		status := wire.TxnStatus{ID: id, Node: g.Peers.Self(), Writes: int(t.tally.writes.Load()), WriteBytes: int(t.tally.bytes.Load())}
		if !t.busy() {
			status.Idle = time.Duration(max(t.idleTicks.Load()-1, 0)) * shard.TouchPeriod
		}
		list.Transactions = append(list.Transactions, status)
	}
	return list
}
