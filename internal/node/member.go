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
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

const diskCheckPeriod = 250 * time.Millisecond

// member is the part of a node that exists once it belongs to a cluster.
type member struct {
	node     *Node
	self     txn.NodeID
	cluster  txn.ClusterID
	engines  *storage.Engines
	tasks    *tasks.Group
	settling *tasks.Group
	clients  rpc.Mux
	diskLow  atomic.Bool

	// reshaped is signalled when a replica's keys have changed.
	reshaped chan struct{}
	stored   txn.Version // of the topology on disk; only settle uses it

	directory    *catalog.Directory
	peers        *rpc.Peers
	router       *rpc.Router
	monitor      *liveness.Monitor
	lineage      *lineage.Tracker
	comparer     *comparer
	stamper      *catalog.OracleClient
	host         *replica.Host
	catalog      *catalog.Service
	coordinators *coordinator.Service
	shards       *shard.Service
	gateway      *gateway.Gateway
}

var errInitialized = txn.AlreadyExists.Errorf("the cluster is already initialized")

// become makes the node a member of topology, for the first time if fresh.
func (n *Node) become(ctx context.Context, topology *catalog.Topology, fresh bool) error {
	select {
	case n.joining <- struct{}{}:
	case <-ctx.Done():
		return txn.NotSent.Errorf("gave up waiting to join")
	case <-n.tasks.Context().Done():
		return txn.NotSent.Errorf("the node is stopping")
	}
	defer func() { <-n.joining }()
	if m := n.member.Load(); m != nil {
		if m.cluster == topology.Cluster {
			return nil
		}
		return errInitialized
	}
	self := topology.Find(n.incarnation)
	if self == nil {
		return txn.WrongCluster.Errorf("cluster %s was founded without the data directory %s", topology.Cluster, n.dir.Path())
	}
	engines, err := n.dir.OpenEngines(fresh, n.config.Tuning.Sizes, n.config.Logger, n.reportFailure)
	if err != nil {
		return err
	}
	m := &member{node: n, self: self.ID, cluster: topology.Cluster, engines: engines, tasks: tasks.New(), settling: tasks.New(), reshaped: make(chan struct{}, 1)}
	if !fresh {
		m.stored = topology.Version
	} else if err := m.found(topology); err != nil {
		return errors.Join(err, engines.Close())
	}
	m.connect(topology)
	if err := m.openLineage(); err != nil {
		return errors.Join(err, engines.Close())
	}
	m.wire(topology)
	if err := m.start(); err != nil {
		m.stop()
		return errors.Join(n.dir.Damaged(errors.Join(n.Err(), err)), engines.Close())
	}
	n.member.Store(m)
	n.config.Logger.Info("serving", "address", n.address, "cluster", topology.Cluster, "node", self.ID)
	return nil
}

// connect builds what finds the other nodes. It starts nothing.
func (m *member) connect(topology *catalog.Topology) {
	config := &m.node.config
	m.peers = rpc.NewPeers(m.cluster, m.self, nil, m.node.network)
	m.router, m.directory = rpc.NewRouter(m.peers), catalog.NewDirectory(m.prepare)
	m.monitor = liveness.New(liveness.Config{
		Peers: m.peers, Directory: m.directory, Tasks: m.tasks, Address: m.node.address, Zone: config.Zone,
		Logger: config.Logger, Wall: config.Wall, Report: m.report,
	})
	m.directory.Adopt(topology)
}

// openLineage begins this run, unless a peer knows that the directory is not the latest.
func (m *member) openLineage() (err error) {
	n := m.node
	m.lineage, err = lineage.Open(lineage.Config{
		Dir: n.dir, Engines: m.engines, Peers: m.peers, Directory: m.directory, Tasks: m.tasks, Logger: n.config.Logger, Fail: n.reportFailure,
	})
	if err != nil {
		return n.dir.Damaged(err)
	}
	if m.stored == 0 {
		return nil // A new directory has no past.
	}
	if err := m.lineage.Verify(); err != nil {
		m.tasks.Close()
		n.remember(err) // The peer that knows may be down at the next start.
		return err
	}
	return nil
}

// wire builds the other parts, which register their methods.
func (m *member) wire(topology *catalog.Topology) {
	config := &m.node.config
	m.comparer = newComparer(m)
	m.host = replica.NewHost(replica.Config{
		Peers: m.peers, Engines: m.engines, Logger: config.Logger, SnapshotBytes: config.Tuning.SnapshotBytes,
		CopyRate: config.CopyRate, Reshaped: m.reshaped, Busy: config.Busy, Run: m.lineage.Run(), RunOf: m.lineage.RunOf,
		Fit: m.fit, Fail: func(err error) { m.node.reportFailure(m.node.dir.Damaged(err)) }, Failpoints: config.Failpoints,
	})
	catalogID := topology.Catalog.ID
	m.stamper = catalog.NewOracleClient(m.router.To(catalogID), func() txn.TermAck { return m.host.TermAck(catalogID) }, m.tasks)
	policy := outcomes.Policy{
		Period:  min(max(min(config.History, config.Tuning.KeepOutcomes)/4, 250*time.Millisecond), time.Minute),
		Current: m.retention,
	}
	stewards := controller.NewService(controller.Config{
		Settings: config.Balance, Host: m.host, Peers: m.peers, Router: m.router, Directory: m.directory, Monitor: m.monitor,
		Stats: m.weigh, Tasks: m.tasks, Logger: config.Logger, Failpoints: config.Failpoints,
	})
	m.catalog = catalog.NewService(catalog.Config{Host: m.host, DB: m.engines.Data, Clock: m.monitor, Publish: m.publish, Govern: stewards.Govern})
	m.coordinators = coordinator.NewService(coordinator.Config{
		Host: m.host, DB: m.engines.Data, Router: m.router, Locate: m.locate, Tasks: m.tasks, Policy: policy, Failpoints: config.Failpoints,
	})
	m.shards = shard.NewService(shard.Config{
		LockWaited: m.node.recorder.LockWaited,
		LockBudget: &shard.LockBudget{MaxLocks: config.Tuning.MaxLocks, MaxBytes: config.Tuning.MaxLockBytes},
		Host:       m.host, DB: m.engines.Data, Tasks: m.tasks, Outruns: m.outruns, Flush: m.flush, Peers: &m.peers.Mux, Logger: config.Logger,
		Timestamp: m.stamper.Next, Now: m.monitor.Now, Ask: m.ask, Inquire: m.inquire, Policy: policy, Failpoints: config.Failpoints,
		EarlierOutcome: func(ctx context.Context, id txn.ID, keys txn.Range) (txn.Outcome, error) {
			return m.gateway.EarlierOutcome(ctx, id, keys)
		},
	})
	m.gateway = gateway.New(gateway.Config{
		Observer: m.node.recorder,
		MaxOpen:  config.Tuning.MaxOpen, MaxBufferedBytes: config.Tuning.MaxBufferedBytes,
		Directory: m.directory, Peers: m.peers, Router: m.router, OracleClient: m.stamper, Monitor: m.monitor,
		TermAck: m.host.TermAck, Tasks: m.tasks, Failpoints: config.Failpoints,
	}, &m.clients)
	m.handleStatus()
	m.handleActivity()
	m.handleLayout()
}

func (m *member) start() error {
	m.checkDisk()
	m.tasks.Every(m.tasks.Context(), diskCheckPeriod, m.checkDisk)
	m.monitor.Start()
	// A failed node must also stop leading, or it would keep its groups down.
	m.tasks.Go(func() {
		select {
		case <-m.node.Failed():
			m.peers.Close()
		case <-m.tasks.Context().Done():
		}
	})
	if err := m.settle(m.topology()); err != nil {
		return err
	}
	m.lineage.Start()
	m.comparer.start()
	m.settling.Go(m.keepSettling)
	m.tasks.Every(m.tasks.Context(), lookPeriod, m.lookAround)
	return nil
}

func (m *member) stop() {
	m.peers.Close()
	m.settling.Close() // so that no replica starts after the host has stopped
	m.host.Stop()
	m.tasks.Close()
	m.lineage.Flush()
}

func (m *member) report() liveness.Report {
	r := liveness.Report{Issued: m.stamper.Highest(), History: m.node.config.History, DiskLow: m.diskLow.Load(), Fit: m.host.Fit()}
	for group, term := range m.host.Leading() {
		r.Leads = append(r.Leads, liveness.Lead{Group: group, Term: term})
	}
	r.OldestTxn, r.OldestSnapshot = m.gateway.Oldest()
	r.OldestBackup = m.gateway.OldestBackup()
	return r
}

func (m *member) fit(node txn.NodeID) bool {
	report, up := m.monitor.Of(node)
	return up && report.Fit
}

// checkDisk keeps a reserve free, because an engine that cannot write its log
// cannot go on. A file system that does not report its space is left alone.
func (m *member) checkDisk() {
	free, total, err := m.node.dir.Space()
	low := err == nil && free < min(m.node.config.Tuning.MinFreeBytes, total/4)
	if was := m.diskLow.Swap(low); low && !was {
		m.node.config.Logger.Warn("the disk is nearly full; puts are refused until space is freed", "free_bytes", free)
	} else if was && !low {
		m.node.config.Logger.Info("the disk has space again")
	}
}

func (m *member) ask(ctx context.Context, group txn.GroupID, id txn.ID) (txn.Outcome, error) {
	outcome, err := coordinator.Ask.Call(ctx, m.router.To(group), &coordinator.OutcomeRequest{ID: id})
	if err != nil {
		return txn.Outcome{}, err
	}
	return *outcome, nil
}

func (m *member) locate(keys txn.Range) iter.Seq2[txn.GroupID, txn.Range] {
	return m.topology().Locate(keys)
}

func (m *member) inquire(ctx context.Context, q *shard.Inquiry) (*txn.Outcome, error) {
	return shard.Inquire.Call(ctx, m.router.To(m.topology().ShardOf(q.Key).ID), q)
}

// retention works out what may be forgotten. It starts from a timestamp, so a
// wrong clock on this node cannot drop history early.
func (m *member) retention(ctx context.Context) (outcomes.Retention, error) {
	now, err := m.stamper.Next(ctx)
	needs, tuning := m.monitor.Needs(), m.node.config.Tuning
	wanted := now.Add(-needs.History)
	return outcomes.Retention{
		Floor:   outcomes.Advance{Now: now, Oldest: min(now, needs.OldestTxn), Keep: tuning.KeepOutcomes},
		Horizon: min(needs.OldestBackup, max(min(wanted, needs.OldestSnapshot), wanted.Add(-tuning.MaxHold))),
	}, err
}
