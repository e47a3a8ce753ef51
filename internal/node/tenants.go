package node

import (
	"errors"
	"fmt"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// A node runs the replicas that the topology gives it, and erases the others.
// It stores a topology before it acts on that, and never goes back to an earlier
// one. So a member that it has erased is never started again.

// settlePeriod is the longest between two looks. Changes are noticed at once.
const settlePeriod = 5 * time.Second

// found writes the first state of the founding groups. A node that hears of the
// cluster late starts those that have changed since blank.
func (m *member) found(t *catalog.Topology) (err error) {
	b := m.engines.Data.NewBatch()
	founds := func(g *catalog.Group) bool {
		_, member := txn.MemberOn(g.Members, m.self)
		if member = member && g.Placed == 1; member {
			err = errors.Join(err, replica.Seed(b, g.ID, replica.Members{Voters: g.Members}))
		}
		return member
	}
	for i := range t.Shards {
		if s := &t.Shards[i]; s.Generation == 1 && founds(&s.Group) {
			err = errors.Join(err, shard.Seed(b, s.ID, &shard.Descriptor{Generation: 1, Keys: s.Keys}))
		}
	}
	if t.Version == 1 && founds(&t.Catalog) {
		err = errors.Join(err, catalog.Seed(b, t))
	}
	return errors.Join(err, b.Commit(pebble.NoSync), b.Close(), m.flush())
}

func (m *member) flush() error { return errors.Join(m.engines.Data.Flush(), m.engines.Err()) }

func (m *member) keepSettling() {
	ctx, ticker := m.settling.Context(), time.NewTicker(settlePeriod)
	defer ticker.Stop()
	for {
		t, outdated := m.directory.Watch()
		if err := m.settle(t); err != nil {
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

// settle makes the node's replicas agree with t. Calls do not overlap.
func (m *member) settle(t *catalog.Topology) error {
	if t.Version > m.stored {
		if err := storage.WriteIdentity(m.node.dir, &identity{Incarnation: m.node.incarnation, Topology: t}); err != nil {
			return fmt.Errorf("storing the topology: %w", err)
		}
		m.stored = t.Version
	}
	if t.Node(m.self) == nil {
		return m.node.removed(t)
	}
	// Claims are read before seeds, so that a split in between is seen as one or the other.
	awaitsSplit, err := m.shards.Ancestors()
	if err != nil {
		return err
	}
	newborn, err := m.splitsPassed(t)
	if err != nil {
		return err
	}
	stored, err := m.host.Stored()
	if err != nil {
		return err
	}
	if err := m.evict(t, stored); err != nil {
		return err
	}
	for _, s := range [][]catalog.Shard{t.Shards, t.Retired, newborn} {
		for i := range s {
			if _, has := stored[s[i].ID]; has || !awaitsSplit(s[i].Keys.Start, s[i].Born) {
				err = errors.Join(err, m.run(&s[i].Group, m.shards.Start))
			}
		}
	}
	for i := range t.Coordinators {
		g := &t.Coordinators[i]
		_, has := stored[g.ID]
		err = errors.Join(err, m.run(g, func(o replica.Options) error { return m.startCoordinator(g, o, !has) }))
	}
	err = errors.Join(err, m.run(&t.Catalog, func(o replica.Options) error {
		o.Machine = m.catalog.Machine(o.Group)
		_, err := m.host.Start(o)
		return err
	}))
	return errors.Join(err, m.startNewborn(t, stored), m.tidy())
}

// splitsPassed returns the children of the splits under way that this node's replica
// of the parent has applied, or passed by a snapshot. Any other child must not start
// blank, even beside a blank parent: the seed that is yet to come may be the only
// one on a live node, and a running replica would not use it.
func (m *member) splitsPassed(t *catalog.Topology) (children []catalog.Shard, _ error) {
	for _, child := range t.Unborn() {
		generation, err := m.shards.Generation(t.ShardOf(child.Keys.Start).ID)
		if err != nil {
			return nil, err
		}
		if generation >= child.Born {
			children = append(children, child)
		}
	}
	return children, nil
}

// evict erases the replicas that t does not have here, and takes them off stored.
func (m *member) evict(t *catalog.Topology, stored map[txn.GroupID]txn.Member) error {
	wanted := make(map[txn.GroupID]txn.Member)
	for g := range t.Groups() {
		wanted[g.ID], _ = txn.MemberOn(g.Hosts(), m.self)
	}
	for group, member := range stored {
		if member.Node == m.self && (wanted[group] == member || t.Foresees(group)) {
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

func (m *member) run(g *catalog.Group, start func(replica.Options) error) error {
	member, hosted := txn.MemberOn(g.Hosts(), m.self)
	if !hosted || m.host.Runs(g.ID) {
		m.host.Prefer(g.ID, g.Preferred)
		return nil
	}
	return start(replica.Options{Group: g.ID, Name: g.Name, Since: member.Since, Preferred: g.Preferred})
}

// startCoordinator seeds a group that still has its first members.
func (m *member) startCoordinator(g *catalog.Group, o replica.Options, fresh bool) error {
	if fresh && g.Placed == g.Born {
		b := m.engines.Data.NewBatch()
		if err := errors.Join(replica.Seed(b, g.ID, replica.Members{Voters: g.Members}), b.Commit(pebble.NoSync), b.Close()); err != nil {
			return err
		}
	}
	o.Machine = m.coordinators.Machine(g.ID)
	_, err := m.host.Start(o)
	return err
}

// startNewborn starts the shards that a split has made here, before t knew of it.
func (m *member) startNewborn(t *catalog.Topology, stored map[txn.GroupID]txn.Member) (err error) {
	for group, member := range stored {
		if m.host.Runs(group) || !t.Foresees(group) {
			continue
		}
		err = errors.Join(err, m.shards.Start(replica.Options{Group: group, Name: catalog.ShardName(group), Since: member.Since}))
	}
	return err
}

// tidy deletes the versions that have moved away. Pebble drops the tables that a
// flushed deletion covers whole, and the compaction rewrites the others.
func (m *member) tidy() error {
	cleared, err := m.shards.Tidy(m.settling.Context())
	if len(cleared) > 0 {
		m.tasks.Go(func() {
			for _, span := range cleared {
				_ = m.engines.Data.Compact(m.tasks.Context(), span.Start, span.End, false) // else Pebble gets to it later
			}
		})
	}
	return err
}
