package node

import (
	"context"
	"errors"
	"iter"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/coordinator"
	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/cluster/controller"
	"github.com/kvd-db/kvd/internal/cluster/lineage"
	"github.com/kvd-db/kvd/internal/cluster/liveness"
	"github.com/kvd-db/kvd/internal/gateway"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/storage/outcomes"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// The bounds on how often a group works out what it may forget.
const (
	minRetentionPeriod = 250 * time.Millisecond
	maxRetentionPeriod = time.Minute
)

// member is the part of a node that exists once it belongs to a cluster.
type member struct {
	node    *Node
	self    txn.NodeID
	cluster txn.ClusterID
	engines *storage.Engines
	tasks   *tasks.Group
	clients rpc.Mux
	diskLow atomic.Bool

	// reconciler runs keepReconciling, which has to stop before the other tasks.
	reconciler *tasks.Group
	// reshaped is signalled when a replica's keys have changed.
	reshaped chan struct{}
	// storedVersion is the version of the topology on disk. Only reconcile changes it
	// after the start.
	storedVersion txn.Version

	// buildRouting sets these.
	peers     *rpc.Peers
	router    *rpc.Router
	directory *catalog.Directory
	monitor   *liveness.Monitor

	// beginRun sets this.
	lineage *lineage.Tracker

	// buildServices sets these.
	host         *replica.Host
	oracle       *catalog.OracleClient
	catalog      *catalog.Service
	coordinators *coordinator.Service
	shards       *shard.Service
	gateway      *gateway.Gateway
	comparer     *comparer
}

func newMember(n *Node, cluster txn.ClusterID, self txn.NodeID, engines *storage.Engines) *member {
	return &member{
		node:       n,
		self:       self,
		cluster:    cluster,
		engines:    engines,
		tasks:      tasks.New(),
		reconciler: tasks.New(),
		reshaped:   make(chan struct{}, 1),
	}
}

// buildRouting builds the parts that find the other nodes. It starts nothing.
func (m *member) buildRouting(topology *catalog.Topology) {
	config := &m.node.config
	m.peers = rpc.NewPeers(m.cluster, m.self, nil, m.node.network)
	m.router = rpc.NewRouter(m.peers)
	m.directory = catalog.NewDirectory(m.updateRoutes)
	m.monitor = liveness.New(liveness.Config{
		Peers:     m.peers,
		Directory: m.directory,
		Tasks:     m.tasks,
		Address:   m.node.address,
		Zone:      config.Zone,
		Logger:    config.Logger,
		Wall:      config.Wall,
		Report:    m.livenessReport,
	})
	// This comes last, because it calls updateRoutes, which uses all of the above.
	m.directory.Adopt(topology)
}

// beginRun records a new run in the directory. It tells no peer.
func (m *member) beginRun() (err error) {
	m.lineage, err = lineage.Open(lineage.Config{
		Dir:       m.node.dir,
		Engines:   m.engines,
		Peers:     m.peers,
		Directory: m.directory,
		Tasks:     m.tasks,
		Logger:    m.node.config.Logger,
		Fail:      m.node.reportFailure,
	})
	return err
}

// buildServices builds the remaining parts, each after those that it uses. They
// register their methods, but no replica runs yet.
func (m *member) buildServices(catalogID txn.GroupID) {
	config := &m.node.config
	policy := m.retentionPolicy()

	m.host = replica.NewHost(replica.Config{
		Peers:         m.peers,
		Engines:       m.engines,
		Logger:        config.Logger,
		SnapshotBytes: config.Tuning.SnapshotBytes,
		CopyRate:      config.CopyRate,
		Reshaped:      m.reshaped,
		Busy:          config.Busy,
		Run:           m.lineage.Run(),
		RunOf:         m.lineage.RunOf,
		Fit:           m.fitToLead,
		Fail:          func(err error) { m.node.reportFailure(m.node.dir.Damaged(err)) },
		Failpoints:    config.Failpoints,
	})
	catalogTermAck := func() txn.TermAck { return m.host.TermAck(catalogID) }
	m.oracle = catalog.NewOracleClient(m.router.To(catalogID), catalogTermAck, m.tasks)

	controllers := controller.NewService(controller.Config{
		Settings:   config.Balance,
		Host:       m.host,
		Peers:      m.peers,
		Router:     m.router,
		Monitor:    m.monitor,
		Stats:      m.gatherStats,
		Tasks:      m.tasks,
		Logger:     config.Logger,
		Failpoints: config.Failpoints,
	})
	m.catalog = catalog.NewService(catalog.Config{
		Host:            m.host,
		DB:              m.engines.Data,
		Clock:           m.monitor,
		Publish:         m.publish,
		StartController: controllers.Start,
	})
	m.coordinators = coordinator.NewService(coordinator.Config{
		Host:       m.host,
		DB:         m.engines.Data,
		Router:     m.router,
		Locate:     m.locate,
		Tasks:      m.tasks,
		Policy:     policy,
		Failpoints: config.Failpoints,
	})
	m.shards = shard.NewService(shard.Config{
		Host:           m.host,
		DB:             m.engines.Data,
		Flush:          m.flush,
		Peers:          &m.peers.Mux,
		Tasks:          m.tasks,
		Logger:         config.Logger,
		LockBudget:     &shard.LockBudget{MaxLocks: config.Tuning.MaxLocks, MaxBytes: config.Tuning.MaxLockBytes},
		LockWaited:     m.node.recorder.LockWaited,
		Timestamp:      m.oracle.Next,
		Now:            m.monitor.Now,
		Outruns:        m.aheadOfTopology,
		Ask:            m.askCoordinator,
		Inquire:        m.inquireOfShard,
		EarlierOutcome: m.earlierOutcome,
		Policy:         policy,
		Failpoints:     config.Failpoints,
	})
	m.gateway = gateway.New(gateway.Config{
		Directory:        m.directory,
		Peers:            m.peers,
		Router:           m.router,
		OracleClient:     m.oracle,
		Monitor:          m.monitor,
		TermAck:          m.host.TermAck,
		LatestVersion:    m.latestVersion,
		Tasks:            m.tasks,
		Observer:         m.node.recorder,
		MaxOpen:          config.Tuning.MaxOpen,
		MaxBufferedBytes: config.Tuning.MaxBufferedBytes,
		Failpoints:       config.Failpoints,
	}, &m.clients)
	m.comparer = newComparer(m)

	m.handleClients()
	m.handlePeers()
}

// handleClients registers the methods for clients that the gateway does not serve.
func (m *member) handleClients() {
	wire.Status.Handle(&m.clients, m.serveStatus)
	wire.Routes.Handle(&m.clients, m.serveRoutes)
	wire.Check.Handle(&m.clients, m.serveCheck)
	wire.Transactions.Handle(&m.clients, m.serveTransactions)
	wire.LayoutVersion.Handle(&m.clients, m.serveLayoutVersion)
	forwardToController(m, wire.Split, controller.Split, func(req *wire.Boundary) *txn.Version { return &req.Seen })
	forwardToController(m, wire.Merge, controller.Merge, func(req *wire.Boundary) *txn.Version { return &req.Seen })
	forwardToController(m, wire.Move, controller.Move, func(req *wire.MoveRequest) *txn.Version { return &req.Seen })
	forwardToController(m, wire.Drain, controller.Drain, func(req *wire.DrainRequest) *txn.Version { return &req.Seen })
}

// handlePeers registers the methods of this package that members call on each other.
func (m *member) handlePeers() {
	announceMethod.Handle(&m.peers.Mux, m.serveAnnounce)
	describeMethod.Handle(&m.peers.Mux, m.serveDescribe)
	surveyMethod.Handle(&m.peers.Mux, m.serveSurvey)
	activityMethod.Handle(&m.peers.Mux, m.serveActivity)
}

// The methods below are what the parts are given to reach each other.

func (m *member) livenessReport() liveness.Report {
	r := liveness.Report{Issued: m.oracle.Highest(), History: m.node.config.History, DiskLow: m.diskLow.Load(), Fit: m.host.Fit()}
	for group, term := range m.host.Leading() {
		r.Leads = append(r.Leads, liveness.Lead{Group: group, Term: term})
	}
	r.OldestTxn, r.OldestSnapshot = m.gateway.Oldest()
	r.OldestBackup = m.gateway.OldestBackup()
	return r
}

func (m *member) fitToLead(node txn.NodeID) bool {
	report, up := m.monitor.Of(node)
	return up && report.Fit
}

// flush makes the data engine's writes durable.
func (m *member) flush() error {
	flushErr := m.engines.Data.Flush()
	// A failed write may show only as a failure of the engines, so that is read afterwards.
	return errors.Join(flushErr, m.engines.Err())
}

func (m *member) locate(keys txn.Range) iter.Seq2[txn.GroupID, txn.Range] {
	return m.topology().Locate(keys)
}

// aheadOfTopology reports whether a shard has reached a generation that this node's
// topology does not show yet.
func (m *member) aheadOfTopology(group txn.GroupID, generation txn.Version) bool {
	t := m.topology()
	if i := t.ShardIndex(group); i >= 0 {
		return generation > t.Shards[i].Generation
	}
	return generation > t.Version
}

func (m *member) askCoordinator(ctx context.Context, group txn.GroupID, id txn.ID) (txn.Outcome, error) {
	outcome, err := coordinator.Ask.Call(ctx, m.router.To(group), &coordinator.OutcomeRequest{ID: id})
	if err != nil {
		return txn.Outcome{}, err
	}
	return *outcome, nil
}

func (m *member) inquireOfShard(ctx context.Context, q *shard.Inquiry) (*txn.Outcome, error) {
	return shard.Inquire.Call(ctx, m.router.To(m.topology().ShardOf(q.Key).ID), q)
}

// earlierOutcome stands in for the gateway's method, because the shards are built
// before the gateway.
func (m *member) earlierOutcome(ctx context.Context, id txn.ID, keys txn.Range) (txn.Outcome, error) {
	return m.gateway.EarlierOutcome(ctx, id, keys)
}

func (m *member) retentionPolicy() outcomes.Policy {
	config := &m.node.config
	period := min(config.History, config.Tuning.KeepOutcomes) / 4
	return outcomes.Policy{Period: min(max(period, minRetentionPeriod), maxRetentionPeriod), Current: m.retention}
}

// retention works out what may be forgotten. It starts from a timestamp, so a
// wrong clock on this node cannot drop history early.
func (m *member) retention(ctx context.Context) (outcomes.Retention, error) {
	now, err := m.oracle.Next(ctx)
	if err != nil {
		return outcomes.Retention{}, err
	}
	needs := m.monitor.Needs()
	tuning := &m.node.config.Tuning

	// An open snapshot holds the horizon back by at most MaxHold, and a backup
	// without a limit.
	historyStart := now.Add(-needs.History)
	horizon := min(historyStart, needs.OldestSnapshot)
	horizon = max(horizon, historyStart.Add(-tuning.MaxHold))
	horizon = min(horizon, needs.OldestBackup)
	return outcomes.Retention{
		Floor:   outcomes.Advance{Now: now, Oldest: min(now, needs.OldestTxn), Keep: tuning.KeepOutcomes},
		Horizon: horizon,
	}, nil
}
