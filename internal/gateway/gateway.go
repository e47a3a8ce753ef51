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
	// LatestVersion asks the catalog's leader for the version of the topology.
	LatestVersion func(context.Context) (txn.Version, error)
	Tasks         *tasks.Group
	Failpoints    failpoint.Hook
	// Observer may be nil.
	Observer Observer
}

// Gateway is the part of a node that serves clients.
type Gateway struct {
	Config
	// These have the oldest timestamps that clients keep alive through this node.
	keptBirths, keptSnapshots, keptBackups recentMinimum
	// reads admits lock-free reads, and starts the first requests of transactions.
	reads, starts admission

	gets   *rpc.Fanout[shard.GetRequest, shard.GetReply]
	stages *rpc.Fanout[shard.StageRequest, shard.LockReply]
	seals  *rpc.Fanout[shard.SealRequest, shard.LockReply]

	mu       sync.Mutex
	open     map[txn.ID]*transaction
	buffered int // bytes, over all open transactions
	// recent has the latest endings, for better answers than a log can give.
	recent   txn.Recent[*ending]
	draining bool
	touching map[txn.GroupID]bool // the shards that have yet to answer a Touch
}

// New returns a running gateway. It registers every method with clients. The methods
// that another gateway may forward are also registered with the node's peers.
func New(config Config, clients *rpc.Mux) *Gateway {
	g := &Gateway{
		Config:   config,
		open:     make(map[txn.ID]*transaction),
		recent:   txn.Recent[*ending]{Keep: keptEndings},
		touching: make(map[txn.GroupID]bool),
	}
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
		h := handler{g, from}
		wire.Get.Handle(mux, h.get)
		wire.Scan.Handle(mux, h.scan)
		wire.Write.Handle(mux, h.write)
		wire.Commit.Handle(mux, h.commit)
		wire.Rollback.Handle(mux, h.rollback)
	}
	g.Tasks.Every(g.Tasks.Context(), shard.TouchPeriod, g.tick)
	return g
}

// Drain refuses new transactions, and gives the open ones until ctx ends.
func (g *Gateway) Drain(ctx context.Context) {
	g.mu.Lock()
	g.draining = true
	g.mu.Unlock()
	for g.Open() > 0 {
		if !tasks.Sleep(ctx, 5*time.Millisecond) {
			return
		}
	}
}

// unavailable recodes a group's failure to answer as Unavailable, and returns any
// other error as it is. It is only for requests that apply nothing.
func unavailable(err error) error {
	if err != nil && (rpc.Undelivered(err) || txn.CodeOf(err) == txn.Moved) {
		return txn.Unavailable.Recode(err)
	}
	return err
}
