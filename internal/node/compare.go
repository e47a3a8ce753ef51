package node

import (
	"bytes"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/health"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/txn"
)

const (
	// roundsPerPeriod sets how soon a new leader compares its group, and how soon a
	// group that differs is compared again.
	roundsPerPeriod = 6
	// compareRest is how many times longer a node rests than it has spent on hashes.
	compareRest = 99
	// compareTimeout keeps a replica whose disk hangs from stopping all comparisons.
	compareTimeout = 10 * time.Minute
)

// comparer compares the replicas of the groups that its node leads, one group at a
// time, and has a replica refilled if a majority outvotes it.
type comparer struct {
	member *member
	// latest holds when each group was last compared, and in which term.
	latest map[txn.GroupID]comparison
	// restedFor is how much of the host's time on hashes the comparer has rested for.
	restedFor time.Duration

	mu sync.Mutex
	// differing holds the groups that were found to differ, until all their
	// replicas agree again. An entry outlasts the Lead, which an outvoted leader loses.
	differing map[txn.GroupID]bool
}

type comparison struct {
	term txn.Term
	at   time.Time
}

func newComparer(m *member) *comparer {
	return &comparer{member: m, latest: make(map[txn.GroupID]comparison), differing: make(map[txn.GroupID]bool)}
}

func (c *comparer) differences() []txn.GroupID {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Sorted(maps.Keys(c.differing))
}

// setDiffers records whether a group differs, and reports whether that has changed.
func (c *comparer) setDiffers(group txn.GroupID, differs bool) (changed bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	changed = c.differing[group] != differs
	if differs {
		c.differing[group] = true
	} else {
		delete(c.differing, group)
	}
	return changed
}

func (c *comparer) start() {
	group := c.member.tasks
	period := c.member.node.config.Tuning.ComparePeriod
	group.Every(group.Context(), period/roundsPerPeriod, func() {
		for _, id := range c.due(period) {
			c.compare(group.Context(), id)
			if !c.rest(group.Context()) {
				return
			}
		}
	})
}

// due returns the groups to compare now, and records that they have had their turn.
func (c *comparer) due(period time.Duration) []txn.GroupID {
	due := c.differences()
	leading := c.member.host.Leading()
	maps.DeleteFunc(c.latest, func(group txn.GroupID, last comparison) bool { return leading[group] != last.term })
	for group, term := range leading {
		if last, known := c.latest[group]; !known || time.Since(last.at) >= period {
			c.latest[group] = comparison{term, time.Now()}
			due = append(due, group)
		}
	}
	return due
}

// rest sleeps in proportion to the time spent on hashes, and reports whether ctx is
// still live. The hashes that other nodes have asked for count too, so that the share
// of time holds however many nodes lead this node's replicas.
func (c *comparer) rest(ctx context.Context) bool {
	before := c.restedFor
	c.restedFor = c.member.host.HashTime()
	return tasks.Sleep(ctx, compareRest*(c.restedFor-before))
}

func (c *comparer) compare(ctx context.Context, id txn.GroupID) {
	m := c.member
	g := m.topology().Group(id)
	if g == nil {
		c.setDiffers(id, false)
		return
	}
	ctx, cancel := context.WithTimeout(ctx, compareTimeout)
	defer cancel()
	check := m.checkGroup(ctx, g)
	switch health.AgreementOf(check) {
	case health.Identical:
		if c.setDiffers(id, false) {
			m.node.config.Logger.Info("the replicas agree again", "group", g.Name)
		}
	case health.Different:
		c.repair(ctx, check)
	case health.Incomplete:
		// The replica that gave no hash may be the one that differs, so nothing is learned.
	}
}

// repair records that a group's replicas differ, and has the outvoted ones refilled.
func (c *comparer) repair(ctx context.Context, check wire.GroupCheck) {
	m := c.member
	majority, outvoted := tally(check.Replicas)
	if c.setDiffers(check.ID, true) {
		m.node.config.Logger.Error("REPLICAS DIFFER: one that a majority outvotes is refilled; see 'kvctl check'", "group", check.Name, "index", check.Index, "outvoted", outvoted)
	}
	for _, node := range outvoted {
		// If this is lost, the next round finds the difference again.
		_ = replica.Outvote(ctx, m.peers.To(node, check.ID), replica.Index(check.Index), majority)
	}
}

// tally returns the hash that most of the replicas have, and the nodes that have
// another. Replicas that gave none count against a majority, and are not outvoted.
func tally(replicas []wire.ReplicaCheck) (majority []byte, outvoted []txn.NodeID) {
	votes := make(map[string]int)
	for _, r := range replicas {
		votes[string(r.Hash)]++
		if len(r.Hash) > 0 && votes[string(r.Hash)] >= txn.Majority(len(replicas)) {
			majority = r.Hash
		}
	}
	for _, r := range replicas {
		if majority != nil && len(r.Hash) > 0 && !bytes.Equal(r.Hash, majority) {
			outvoted = append(outvoted, r.Node)
		}
	}
	return majority, outvoted
}
