package node

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// A node runs the replicas that the topology gives it, and erases the others.
// It stores a topology before it acts on it, and never goes back to an earlier
// version. So a replica that it has erased is never started again.

// reconcilePeriod is the longest time between two calls of reconcile. A new topology,
// a split and a merge each cause one at once.
const reconcilePeriod = 5 * time.Second

// storedReplicas holds, for each group that has a replica on disk, which member that is.
type storedReplicas = map[txn.GroupID]txn.Member

func (m *member) keepReconciling() {
	ctx := m.reconciler.Context()
	ticker := time.NewTicker(reconcilePeriod)
	defer ticker.Stop()
	for {
		t, outdated := m.directory.Watch()
		if err := m.reconcile(t); err != nil {
			if ctx.Err() == nil {
				m.node.reportFailure(err)
			}
			return
		}
		select {
		case <-outdated:
		case <-m.reshaped:
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

// reconcile makes the node's replicas agree with t. Its calls must not overlap.
func (m *member) reconcile(t *catalog.Topology) error {
	if err := m.storeTopology(t); err != nil {
		return err
	}
	if t.Node(m.self) == nil {
		return m.node.errRemovedFrom(t)
	}

	// A replica may apply a split at any moment, which takes keys from the parent and
	// stores the child. The parents are read before the stored replicas, so that such a
	// child is seen either as awaiting its split or as stored, and never as neither.
	awaitsSplit, err := m.shards.Ancestors()
	if err != nil {
		return err
	}
	children, err := m.childrenOfAppliedSplits(t)
	if err != nil {
		return err
	}
	stored, err := m.host.Stored()
	if err != nil {
		return err
	}

	// Erasing comes first, because a group may have left this node and come back as
	// a new member.
	if err := m.eraseMovedReplicas(t, stored); err != nil {
		return err
	}

	var errs []error
	for _, s := range slices.Concat(t.Shards, t.Retired, children) {
		if _, onDisk := stored[s.ID]; onDisk || !awaitsSplit(s.Keys.Start, s.Born) {
			errs = append(errs, m.ensureRunning(&s.Group, m.shards.Start))
		}
	}
	for _, g := range t.Coordinators {
		start := func(o replica.Options) error { return m.startCoordinator(&g, o, stored) }
		errs = append(errs, m.ensureRunning(&g, start))
	}
	errs = append(errs, m.ensureRunning(&t.Catalog, m.startCatalog))
	errs = append(errs, m.startUnlistedChildren(t, stored))
	if err := errors.Join(errs...); err != nil {
		return err
	}
	return m.shards.Tidy(m.reconciler.Context())
}

func (m *member) storeTopology(t *catalog.Topology) error {
	if t.Version <= m.storedVersion {
		return nil
	}
	if err := storage.WriteIdentity(m.node.dir, &identity{Incarnation: m.node.incarnation, Topology: t}); err != nil {
		return fmt.Errorf("storing the topology: %w", err)
	}
	m.storedVersion = t.Version
	return nil
}

// childrenOfAppliedSplits returns the children of the splits under way that this
// node's replica of the parent has applied, or passed by a snapshot. Any other child
// must not start blank, even beside a blank parent: the first state that the split
// has yet to write may be the only one on a live node, and a running replica would
// not use it.
func (m *member) childrenOfAppliedSplits(t *catalog.Topology) ([]catalog.Shard, error) {
	var children []catalog.Shard
	for _, child := range t.Unborn() {
		parent := t.ShardOf(child.Keys.Start)
		generation, err := m.shards.Generation(parent.ID)
		if err != nil {
			return nil, err
		}
		if generation >= child.Born {
			children = append(children, child)
		}
	}
	return children, nil
}

// eraseMovedReplicas erases the replicas that t does not place on this node, and
// deletes them from stored.
func (m *member) eraseMovedReplicas(t *catalog.Topology, stored storedReplicas) error {
	wanted := make(map[txn.GroupID]txn.Member)
	for g := range t.Groups() {
		wanted[g.ID], _ = txn.MemberOn(g.Hosts(), m.self)
	}
	for group, member := range stored {
		if member.Node == m.self && (wanted[group] == member || t.YetToList(group)) {
			continue
		}
		m.node.config.Logger.Info("erasing a replica that has moved away", "group", group)
		if err := m.host.Erase(group); err != nil {
			return err
		}
		delete(stored, group)
	}
	return nil
}

// ensureRunning calls start if the group should have a replica on this node, and none
// runs. A running replica is only told which node should lead.
func (m *member) ensureRunning(g *catalog.Group, start func(replica.Options) error) error {
	member, hosted := txn.MemberOn(g.Hosts(), m.self)
	if !hosted || m.host.Runs(g.ID) {
		m.host.Prefer(g.ID, g.Preferred)
		return nil
	}
	return start(replica.Options{Group: g.ID, Name: g.Name, Since: member.Since, Preferred: g.Preferred})
}

func (m *member) startCatalog(o replica.Options) error {
	o.Machine = m.catalog.Machine(o.Group)
	_, err := m.host.Start(o)
	return err
}

// startCoordinator first seeds a new replica, if its group still has its first members.
func (m *member) startCoordinator(g *catalog.Group, o replica.Options, stored storedReplicas) error {
	if _, onDisk := stored[g.ID]; !onDisk && g.Placed == g.Born {
		if err := m.seedCoordinator(g); err != nil {
			return err
		}
	}
	o.Machine = m.coordinators.Machine(g.ID)
	_, err := m.host.Start(o)
	return err
}

// startUnlistedChildren starts the shards that a split has made on this node, and that
// t does not list yet.
func (m *member) startUnlistedChildren(t *catalog.Topology, stored storedReplicas) error {
	var errs []error
	for group, member := range stored {
		if t.YetToList(group) && !m.host.Runs(group) {
			errs = append(errs, m.shards.Start(replica.Options{Group: group, Name: catalog.ShardName(group), Since: member.Since}))
		}
	}
	return errors.Join(errs...)
}

// seedFoundingGroups durably writes the first state of the shards and the catalog that
// the cluster was founded with. A node that hears of the cluster late leaves out the
// groups that have changed since. Those start blank, and their leaders fill them.
func (m *member) seedFoundingGroups(t *catalog.Topology) (err error) {
	b := m.engines.Data.NewBatch()
	defer func() { err = errors.Join(err, b.Close()) }()
	isFounder := func(g *catalog.Group) bool {
		_, member := txn.MemberOn(g.Members, m.self)
		return member && g.Placed == catalog.FirstVersion
	}

	for _, s := range t.Shards {
		if s.Generation != catalog.FirstVersion || !isFounder(&s.Group) {
			continue
		}
		if err := seedMembers(b, &s.Group); err != nil {
			return err
		}
		if err := shard.Seed(b, s.ID, &shard.Descriptor{Generation: s.Generation, Keys: s.Keys}); err != nil {
			return err
		}
	}
	if t.Version == catalog.FirstVersion && isFounder(&t.Catalog) {
		if err := seedMembers(b, &t.Catalog); err != nil {
			return err
		}
		if err := catalog.Seed(b, t); err != nil {
			return err
		}
	}

	if err := b.Commit(pebble.NoSync); err != nil {
		return err
	}
	return m.flush()
}

func (m *member) seedCoordinator(g *catalog.Group) (err error) {
	b := m.engines.Data.NewBatch()
	defer func() { err = errors.Join(err, b.Close()) }()
	if err := seedMembers(b, g); err != nil {
		return err
	}
	return b.Commit(pebble.NoSync)
}

func seedMembers(b *pebble.Batch, g *catalog.Group) error {
	return replica.Seed(b, g.ID, replica.Members{Voters: g.Members})
}
