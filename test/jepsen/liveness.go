package jepsen

import (
	"context"
	"fmt"
	"math/bits"
	"slices"
	"strings"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/txn"
)

// A group with a live, connected majority must commit while a fault stands, and
// not only once it has healed. Before a long fault ends, all faults are held as
// they are until each such group has committed.

const (
	// longFault is about the time of an election. Checking a shorter fault would
	// prolong it, and the run would then have no short faults.
	longFault = 700 * time.Millisecond
	// commitTime is how long a group with a majority may take to commit.
	commitTime = 30 * time.Second
)

// outlast lets a fault stand for a time, and then checks liveness if that was long.
func (o *operator) outlast(ctx context.Context, length time.Duration) error {
	if !tasks.Sleep(ctx, length) || length < longFault {
		return nil
	}
	return o.checkLiveness(ctx)
}

func (o *operator) checkLiveness(ctx context.Context) error {
	release := o.fleet.holdFaults()
	defer release()
	var side []txn.NodeID
	var since time.Time
	for turn := 0; ; turn++ {
		// A trap can still kill a node, and one may be starting or stopping.
		if now := o.fleet.connected(); !slices.Equal(now, side) {
			side, since = now, time.Now()
		}
		if len(side) == 0 {
			return nil
		}
		via := side[turn%len(side)]
		err := o.probe(ctx, side, via)
		if err == nil || !tasks.Sleep(ctx, 200*time.Millisecond) {
			return nil
		}
		if time.Since(since) > commitTime {
			return fmt.Errorf("a live majority did not commit in %v, with the nodes %v up and connected; through node%d: %w", commitTime, side, via, err)
		}
	}
}

// probe checks, through one machine of a connected side, that each group with a majority
// on that side has a leader and commits. It passes if the machine gives no status, as
// happens before the machine has joined.
func (o *operator) probe(ctx context.Context, side []txn.NodeID, via txn.NodeID) error {
	ctx, cancel := context.WithTimeout(ctx, requestTime)
	defer cancel()
	settings := o.clients.settings(client.OnlyGiven)
	settings.ConnectFor = time.Second
	c, err := client.Open(ctx, []string{o.fleet.Address(via)}, settings)
	if err != nil {
		return nil
	}
	defer func() { _ = c.Close() }()
	s, err := c.Status(ctx)
	if err != nil {
		return nil
	}
	able := withMajority(s, func(n wire.NodeStatus) bool { return n.Live && slices.Contains(side, o.fleet.Machine(n.Address)) })
	// The status names a leader only once it has committed an entry of its own term.
	for _, g := range able {
		if g.Leader == 0 {
			return fmt.Errorf("%s, which is on %v and bound for %v, has no leader", g.Name, g.Replicas, g.Target)
		}
	}
	for _, writes := range probeWrites(s, able) {
		if _, err := c.CommitBatch(ctx, client.Batch{Writes: writes}); err != nil {
			return fmt.Errorf("a write at %q failed: %w; the groups were:%s", writes[0].Key, err, describeGroups(s, able))
		}
	}
	if len(able) > 0 {
		o.livenessChecks.Add(1)
	}
	return nil
}

// describeGroups gives each group that serves a line, to explain a failure.
func describeGroups(s *wire.StatusReply, able []wire.GroupStatus) string {
	var text strings.Builder
	for _, g := range slices.Concat(s.Shards, s.Coordinators, []wire.GroupStatus{s.Catalog}) {
		fmt.Fprintf(&text, "\n  %s on %v, bound for %v: majority %t, leader %d, phase %q, %+v",
			g.Name, g.Replicas, g.Target, includes(able, g.ID), g.Leader, g.Phase, g.Load)
	}
	return text.String()
}

// probeWrites returns transactions that need only the able groups: one across
// the shards, or one for each shard if a coordinator is missing.
func probeWrites(s *wire.StatusReply, able []wire.GroupStatus) [][]txn.Write {
	coordinatorMissing := slices.ContainsFunc(s.Coordinators, func(g wire.GroupStatus) bool { return !includes(able, g.ID) })
	var writes []txn.Write
	for _, g := range s.Shards {
		// A shard in a split or a merge may be waiting for another group. So may a
		// transaction in doubt, such as an earlier probe, which keeps its locks meanwhile.
		mayWait := g.Phase != "" || coordinatorMissing && g.Load.InDoubt > 0
		if includes(able, g.ID) && !mayWait {
			writes = append(writes, txn.Write{Op: txn.Delete, Key: probeKey(g)})
		}
	}
	switch {
	case len(writes) == 0 || !includes(able, s.Catalog.ID):
		return nil
	case coordinatorMissing:
		return slices.Collect(slices.Chunk(writes, 1))
	default:
		return [][]txn.Write{writes}
	}
}

func includes(groups []wire.GroupStatus, id txn.GroupID) bool {
	return slices.ContainsFunc(groups, func(g wire.GroupStatus) bool { return g.ID == id })
}

// withMajority returns the groups that are sure to have a live majority.
//
// A shard's replica may have to wait until another shard's replica on its node
// gives up the keys, which takes a majority of that other shard. The
// status does not show such a wait. So once shards have split or merged, a node
// with a replica of a shard that lacks a majority counts for no other shard.
func withMajority(s *wire.StatusReply, live func(wire.NodeStatus) bool) []wire.GroupStatus {
	var absent []txn.NodeID
	for _, n := range s.Nodes {
		if !live(n) {
			absent = append(absent, n.ID)
		}
	}
	lacksMajority := func(g wire.GroupStatus) bool {
		if len(g.Target) > 0 {
			// Its voters are somewhere between the two lists, and may include the
			// nodes of an earlier target, which the status leaves out.
			voters := min(len(g.Replicas), len(g.Target))
			return voters-len(absent) < txn.Majority(voters)
		}
		present := slices.DeleteFunc(slices.Clone(g.Replicas), func(id txn.NodeID) bool { return slices.Contains(absent, id) })
		return len(present) < txn.Majority(len(g.Replicas))
	}
	able := slices.DeleteFunc(append(slices.Clone(s.Coordinators), s.Catalog), lacksMajority)

	shards := slices.Concat(s.Shards, s.Retired)
	reshaped := len(s.Retired) > 0 || slices.ContainsFunc(shards, func(g wire.GroupStatus) bool { return g.ID > s.Catalog.ID })
	for {
		i := slices.IndexFunc(shards, lacksMajority)
		if i < 0 {
			return append(able, shards...)
		}
		for _, id := range slices.Concat(shards[i].Replicas, shards[i].Target) {
			if reshaped && !slices.Contains(absent, id) {
				absent = append(absent, id)
			}
		}
		shards = slices.Delete(shards, i, i+1)
	}
}

// largestClique returns the largest set of machines of which no two have a cut link between them.
func largestClique(machines []txn.NodeID, cut []nemesis.Link) (best []txn.NodeID) {
	for set := range uint(1) << len(machines) {
		if bits.OnesCount(set) <= len(best) {
			continue
		}
		var side []txn.NodeID
		for i, machine := range machines {
			if set&(1<<i) != 0 {
				side = append(side, machine)
			}
		}
		withinSide := func(l nemesis.Link) bool { return slices.Contains(side, l.From) && slices.Contains(side, l.To) }
		if !slices.ContainsFunc(cut, withinSide) {
			best = side
		}
	}
	return best
}
