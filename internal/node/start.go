package node

import (
	"context"
	"errors"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// Start opens the directory and serves. It does not wait for the cluster: a
// node that is to join one may still be waiting for init.
func Start(ctx context.Context, config Config) (*Node, error) {
	config.fillDefaults()
	if err := config.check(); err != nil {
		return nil, err
	}
	n, err := tryStart(ctx, config, nil)
	if storage.IsDamage(err) && len(config.Join) > 0 {
		// Damage can show at any step. The first attempt has closed the files, so
		// the second can set them aside.
		return tryStart(ctx, config, err)
	}
	return n, err
}

// tryStart starts a node, or else leaves nothing open.
func tryStart(ctx context.Context, config Config, damage error) (*Node, error) {
	n := newNode(config)
	if err := n.start(ctx, damage); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

// start is the first half of a start, which needs no cluster. damage is what an
// earlier attempt found wrong with the directory, or nil.
func (n *Node) start(ctx context.Context, damage error) error {
	// The certificates and ports come first, so that a mistake in them leaves the
	// directory untouched. Nothing answers on the ports yet.
	if err := n.loadCertificates(ctx); err != nil {
		return err
	}
	if err := n.listen(ctx); err != nil {
		return err
	}
	if err := n.listenHTTP(ctx); err != nil {
		return err
	}

	// The steps below probe the nodes of --join, which may include this node.
	n.openNetwork()
	n.handleBootstrap()

	if damage != nil {
		// This leaves the directory empty, so the node goes on as a joining one.
		if err := n.setAside(ctx, damage); err != nil {
			return err
		}
	}
	stored, err := n.openDirectory()
	if err != nil {
		return err
	}

	// A node that knows its cluster becomes a member before it serves. Otherwise it
	// would tell others that it has no cluster, and an init could give it a new one.
	switch {
	case stored != nil:
		err = n.restart(ctx, stored)
	case len(n.config.Join) == 0:
		err = n.foundClusterOfOne(ctx)
	}
	if err != nil {
		return err
	}
	n.serve()

	// A joining node must serve first, because both init and the cluster that it
	// asks to join call it back.
	if n.member.Load() == nil {
		n.config.Logger.Info("waiting for kvctl init, or to enter the cluster if there is one", "address", n.address)
		n.tasks.Go(n.awaitCluster)
	}
	return nil
}

// restart takes up the membership that the directory records.
func (n *Node) restart(ctx context.Context, stored *catalog.Topology) error {
	if err := n.checkMembership(ctx, stored); err != nil {
		return err
	}
	return n.becomeMember(ctx, stored, laterRun)
}

// runKind says whether the directory has been a member before.
type runKind int

const (
	// firstRun starts with empty engines, whatever an unfinished start has left.
	firstRun runKind = iota
	// laterRun needs the engines as the last run left them.
	laterRun
)

// becomeMember is the second half of every start. It does nothing if the node
// belongs to the topology's cluster already, since init and awaitCluster may both
// get here.
func (n *Node) becomeMember(ctx context.Context, topology *catalog.Topology, kind runKind) error {
	if err := n.lockMembership(ctx); err != nil {
		return err
	}
	defer n.membership.Unlock()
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

	engines, err := n.dir.OpenEngines(kind == firstRun, n.config.Tuning.Sizes, n.config.Logger, n.reportFailure)
	if err != nil {
		return err
	}
	m := newMember(n, topology.Cluster, self.ID, engines)
	if err := m.start(topology, kind); err != nil {
		return errors.Join(err, engines.Close())
	}

	// Requests reach the member only from here on, so none sees it half built.
	n.member.Store(m)
	n.config.Logger.Info("serving", "address", n.address, "cluster", topology.Cluster, "node", self.ID)
	return nil
}

// start builds the member's parts and sets them running. If it fails, nothing runs.
func (m *member) start(topology *catalog.Topology, kind runKind) error {
	n := m.node

	// The founding groups get their first state before the topology is stored. A
	// crash in between leaves a directory that begins afresh.
	if kind == firstRun {
		if err := m.seedFoundingGroups(topology); err != nil {
			return err
		}
	} else {
		m.storedVersion = topology.Version
	}

	// The run begins before the Raft host is built, because every Raft message names it.
	m.buildRouting(topology)
	if err := m.beginRun(); err != nil {
		return n.dir.Damaged(err)
	}

	// A directory that was copied or put back has to be exposed before it votes, and
	// before it announces its run. A new directory has no past to verify.
	if kind == laterRun {
		if err := m.lineage.Verify(); err != nil {
			m.tasks.Close()
			n.recordDamage(err) // The peer that knows may be down at the next start.
			return err
		}
	}

	// The monitor's reports describe the services and the disk, so those come first.
	m.buildServices(topology.Catalog.ID)
	m.watchDiskSpace()
	m.monitor.Start()
	m.tasks.Go(m.disconnectOnFailure)

	// This stores the topology, and then starts the replicas. It runs in the
	// foreground, so that a replica which cannot be read fails the start.
	if err := m.reconcile(m.topology()); err != nil {
		m.stop()
		return n.dir.Damaged(errors.Join(n.Err(), err))
	}

	// Peers may hear of the run only now that the topology is stored. Before, the next
	// start would have begun afresh, and they would remember a run that it knows nothing of.
	m.lineage.Start()

	m.comparer.start()
	m.reconciler.Go(m.keepReconciling)
	m.tasks.Every(m.tasks.Context(), rediscoverPeriod, m.rediscover)
	return nil
}

// lockMembership also gives up when the node stops, because Close keeps the lock.
func (n *Node) lockMembership(ctx context.Context) error {
	waiting, cancel := context.WithCancel(ctx)
	defer cancel()
	stopWatching := context.AfterFunc(n.tasks.Context(), cancel)
	defer stopWatching()

	switch err := n.membership.LockContext(waiting); {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return txn.NotSent.Errorf("gave up waiting to join")
	default:
		return txn.NotSent.Errorf("the node is stopping")
	}
}
