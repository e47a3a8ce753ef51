// Package gateway serves clients on every node. It holds open transactions and
// their buffered writes, routes reads to shards, and takes a commit as far as
// the group that decides it: the coordinator, or a transaction's only shard.
//
// Nothing here is durable. A gateway is the only sender of its transactions'
// commits, so until it has sent one it may call the transaction aborted on its
// own word. From then on, only a record in a log will do.
package gateway

import (
	"context"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/cluster/liveness"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// Config is what a gateway needs from its node.
type Config struct {
	// MaxOpen and MaxBufferedBytes bound the open transactions, and their writes.
	MaxOpen, MaxBufferedBytes int

	Directory    *catalog.Directory
	Peers        *rpc.Peers
	Router       *rpc.Router
	OracleClient *catalog.OracleClient
	Monitor      *liveness.Monitor
	TermAck      func(txn.GroupID) txn.TermAck
	Tasks        *tasks.Group
	Failpoints   failpoint.Hook
	// Observer may be nil.
	Observer Observer
}

// Gateway is a node's door for clients.
type Gateway struct {
	Config
	txnHolds, snapshotHolds, backupHolds holds
	reads, starts                        admission
	gets                                 *rpc.Fanout[shard.GetRequest, shard.GetReply]
	stages                               *rpc.Fanout[shard.StageRequest, shard.LockReply]
	seals                                *rpc.Fanout[shard.SealRequest, shard.LockReply]

	mu       sync.Mutex
	open     map[txn.ID]*transaction
	buffered int // bytes, over all open transactions
	// recent has the latest endings, for better answers than a log can give.
	recent   txn.Recent[*ending]
	draining bool
	touching map[txn.GroupID]bool
}

// New registers the client methods with clients, and with the node's peers
// those that another gateway may pass on.
func New(config Config, clients *rpc.Mux) *Gateway {
	g := &Gateway{Config: config, open: make(map[txn.ID]*transaction), recent: txn.Recent[*ending]{Keep: keptEndings}, touching: make(map[txn.GroupID]bool)}
	g.gets = rpc.NewFanout(shard.Get, g.Router, g.Tasks)
	g.stages = rpc.NewFanout(shard.Stage, g.Router, g.Tasks)
	g.seals = rpc.NewFanout(shard.Seal, g.Router, g.Tasks)
	wire.KeepAlive.Handle(clients, g.keepAlive)
	wire.Snapshot.Handle(clients, g.snapshot)
	wire.Begin.Handle(clients, g.begin)
	wire.Resolve.Handle(clients, g.serveResolve)
	wire.DecidePrepared.Handle(clients, g.serveDecidePrepared)
	wire.Prepared.Handle(clients, g.listPrepared)
	for mux, from := range map[*rpc.Mux]origin{clients: fromClient, &config.Peers.Mux: fromGateway} {
		d := door{g, from}
		wire.Get.Handle(mux, d.get)
		wire.Scan.Handle(mux, d.scan)
		wire.Write.Handle(mux, d.write)
		wire.Commit.Handle(mux, d.commit)
		wire.Rollback.Handle(mux, d.rollback)
	}
	g.Tasks.Every(g.Tasks.Context(), shard.TouchPeriod, g.tick)
	return g
}

// Open counts the transactions that live here.
func (g *Gateway) Open() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.open)
}

// Drain refuses new transactions, and gives the open ones until ctx ends.
func (g *Gateway) Drain(ctx context.Context) {
	g.mu.Lock()
	g.draining = true
	g.mu.Unlock()
	for g.Open() > 0 && tasks.Sleep(ctx, 5*time.Millisecond) {
		continue
	}
}

// unavailable words a group's failure to answer a request that applies nothing.
func unavailable(err error) error {
	if err != nil && (rpc.Undelivered(err) || txn.CodeOf(err) == txn.Moved) {
		return txn.Unavailable.Recode(err)
	}
	return err
}
