package node

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/coordinator"
	"github.com/kvd-db/kvd/internal/catalog"
	"github.com/kvd-db/kvd/internal/gateway"
	"github.com/kvd-db/kvd/internal/ledger"
	"github.com/kvd-db/kvd/internal/liveness"
	"github.com/kvd-db/kvd/internal/storage"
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
	topology *catalog.Topology
	engines  *storage.Engines
	tasks    *tasks.Group
	clients  rpc.Mux
	diskLow  atomic.Bool

	peers        *rpc.Peers
	router       *rpc.Router
	monitor      *liveness.Monitor
	stamper      *catalog.Stamper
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
		if m.topology.Cluster == topology.Cluster {
			return nil
		}
		return errInitialized
	}
	self, ok := topology.Find(n.incarnation)
	if !ok {
		return txn.WrongCluster.Errorf("cluster %s exists, and the data directory %s is not one of its members'; a new or wiped node cannot be added to a running cluster", topology.Cluster, n.dir.Path())
	}
	engines, err := n.dir.OpenEngines(fresh, n.config.Tuning.Sizes, n.config.Logger, n.reportFailure)
	if err != nil {
		return err
	}
	m := &member{node: n, self: self.ID, topology: topology, engines: engines, tasks: tasks.New()}
	if fresh {
		if err := m.bootstrap(); err != nil {
			return errors.Join(err, engines.Close())
		}
	}
	m.wire()
	if err := m.start(); err != nil {
		m.stop()
		return errors.Join(n.dir.Damaged(errors.Join(n.Err(), err)), engines.Close())
	}
	n.member.Store(m)
	n.config.Logger.Info("serving", "address", n.address, "cluster", topology.Cluster, "node", self.ID)
	return nil
}

func (m *member) hosts(g catalog.Group) bool { return slices.Contains(g.Members, m.self) }

func (m *member) bootstrap() error {
	for _, g := range m.topology.Groups() {
		if m.hosts(g) {
			if err := replica.Bootstrap(m.engines, g.ID, replica.Members{Voters: g.Members}); err != nil {
				return err
			}
		}
	}
	return storage.WriteIdentity(m.node.dir, &identity{Incarnation: m.node.incarnation, Topology: m.topology})
}

// wire builds the parts, which register their methods.
func (m *member) wire() {
	config := &m.node.config
	addresses := make(map[txn.NodeID]string)
	for _, node := range m.topology.Nodes {
		addresses[node.ID] = node.Address
	}
	m.peers, m.router = rpc.NewPeers(m.topology.Cluster, m.self, addresses, m.node.network), rpc.NewRouter()
	for _, g := range m.topology.Groups() {
		m.router.Add(m.peers, g.ID, g.Name, g.Members)
	}
	m.monitor = liveness.New(liveness.Config{Peers: m.peers, Topology: m.topology, Logger: config.Logger, Wall: config.Wall, Report: m.report})
	m.host = replica.NewHost(replica.Config{
		Peers: m.peers, Engines: m.engines, Logger: config.Logger, SnapshotBytes: config.Tuning.SnapshotBytes,
		Fit: m.fit, Fail: func(err error) { m.node.reportFailure(m.node.dir.Damaged(err)) }, Failpoints: config.Failpoints,
	})
	catalogID := m.topology.Catalog.ID
	m.stamper = catalog.NewStamper(m.router.To(catalogID), func() txn.Witness { return m.host.Witness(catalogID) }, m.tasks)
	policy := ledger.Policy{
		Period:  min(max(min(config.History, config.Tuning.KeepOutcomes)/4, 250*time.Millisecond), time.Minute),
		Current: m.retention,
	}
	m.catalog = catalog.NewService(m.host, m.engines.Data, m.monitor.Now)
	m.coordinators = coordinator.NewService(coordinator.Config{
		Host: m.host, DB: m.engines.Data, Router: m.router, Locate: m.topology.Locate, Tasks: m.tasks, Policy: policy, Failpoints: config.Failpoints,
	})
	m.shards = shard.NewService(shard.Config{
		LockWaited: m.node.recorder.LockWaited,
		LockBudget: &txn.LockBudget{MaxLocks: config.Tuning.MaxLocks, MaxBytes: config.Tuning.MaxLockBytes},
		Host:       m.host, DB: m.engines.Data, Tasks: m.tasks, Shards: len(m.topology.Shards), Logger: config.Logger,
		Timestamp: m.stamper.Next, Now: m.monitor.Now, Ask: m.ask, Inquire: m.inquire, Policy: policy, Failpoints: config.Failpoints,
	})
	m.gateway = gateway.New(gateway.Config{
		Observer: m.node.recorder,
		MaxOpen:  config.Tuning.MaxOpen, MaxBufferedBytes: config.Tuning.MaxBufferedBytes,
		Topology: m.topology, Peers: m.peers, Router: m.router, Stamper: m.stamper, Monitor: m.monitor,
		Witness: m.host.Witness, Tasks: m.tasks, Failpoints: config.Failpoints,
	}, &m.clients)
	m.handleStatus()
	m.handleActivity()
}

func (m *member) start() error {
	m.checkDisk()
	m.tasks.Every(m.tasks.Context(), diskCheckPeriod, m.checkDisk)
	m.monitor.Start(m.tasks)
	// A failed node must also stop leading, or it would keep its groups down.
	m.tasks.Go(func() {
		select {
		case <-m.node.Failed():
			m.peers.Close()
		case <-m.tasks.Context().Done():
		}
	})
	options := func(g catalog.Group, machine replica.Machine) replica.Options {
		return replica.Options{Group: g.ID, Name: g.Name, Preferred: g.Members[0], Machine: machine}
	}
	var errs []error
	if g := m.topology.Catalog; m.hosts(g) {
		_, err := m.host.Start(options(g, m.catalog.Machine(g.ID)))
		errs = append(errs, err)
	}
	for _, g := range m.topology.Coordinators {
		if m.hosts(g) {
			_, err := m.host.Start(options(g, m.coordinators.Machine(g.ID)))
			errs = append(errs, err)
		}
	}
	for i, s := range m.topology.Shards {
		if m.hosts(s.Group) {
			errs = append(errs, m.shards.Start(options(s.Group, nil), m.topology.Range(catalog.ShardIndex(i))))
		}
	}
	return errors.Join(errs...)
}

func (m *member) stop() {
	m.peers.Close()
	m.host.Stop()
	m.tasks.Close()
}

func (m *member) report() liveness.Report {
	r := liveness.Report{Issued: m.stamper.Highest(), History: m.node.config.History, DiskLow: m.diskLow.Load(), Fit: m.host.Fit()}
	for group, term := range m.host.Leading() {
		r.Leads = append(r.Leads, liveness.Lead{Group: group, Term: term})
	}
	r.OldestTxn, r.OldestSnapshot = m.gateway.Oldest()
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
	outcome, err := coordinator.Ask.Call(ctx, m.router.To(group), &coordinator.Question{ID: id})
	if err != nil {
		return txn.Outcome{}, err
	}
	return *outcome, nil
}

func (m *member) inquire(ctx context.Context, q *shard.Inquiry) (*txn.Outcome, error) {
	return shard.Inquire.Call(ctx, m.router.To(m.topology.Shards[m.topology.ShardOf(q.Key)].ID), q)
}

// retention works out what may be forgotten. It starts from a timestamp, so a
// wrong clock on this node cannot drop history early.
func (m *member) retention(ctx context.Context) (ledger.Retention, error) {
	now, err := m.stamper.Next(ctx)
	needs, tuning := m.monitor.Needs(), m.node.config.Tuning
	wanted := now.Add(-needs.History)
	return ledger.Retention{
		Floor:   ledger.Advance{Now: now, Oldest: min(now, needs.OldestTxn), Keep: tuning.KeepOutcomes},
		Horizon: max(min(wanted, needs.OldestSnapshot), wanted.Add(-tuning.MaxHold)),
	}, err
}
