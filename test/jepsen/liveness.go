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
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/txn"
)

// A group with a live, connected majority must commit while a fault stands, and
// not only once it has healed. Before a long fault ends, all faults are held as
// they are until each such group has committed.

const (
	// longFault is about the time of an election. Checking a shorter fault would
	// prolong it, and the run would then have no short ones.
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

// duty is something that a cluster with enough nodes must do.
type duty struct {
	group txn.GroupID
	// write is a client's write to a shard, which needs the catalog too. Without
	// it, the duty is to commit any entry.
	write bool
}

func (o *operator) checkLiveness(ctx context.Context) error {
	defer o.fleet.holdFaults()()
	done := make(map[duty]bool)
	var side []txn.NodeID
	var since time.Time
	for turn := 0; ctx.Err() == nil; turn++ {
		// A trap can still kill a node, and one may be starting or stopping.
		if now := o.fleet.connected(); !slices.Equal(now, side) {
			side, since = now, time.Now()
		}
		if len(side) == 0 {
			return nil
		}
		began := time.Now()
		failures, err := o.probe(ctx, side, side[turn%len(side)], done)
		switch {
		case err != nil:
			return err
		case len(failures) == 0:
			return nil
		case began.Sub(since) > commitTime && ctx.Err() == nil:
			return fmt.Errorf("a live majority did not commit in %v, with the nodes %v up and connected: %s", commitTime, side, strings.Join(failures, "; "))
		}
		tasks.Sleep(ctx, 100*time.Millisecond)
	}
	return nil
}

// probe asks one machine of a connected side for the duties that are not yet done,
// and describes those that failed. The error is a difference between replicas.
// A machine that gives no status, as before it has joined, has nothing to judge by.
func (o *operator) probe(ctx context.Context, side []txn.NodeID, via txn.NodeID, done map[duty]bool) (failures []string, _ error) {
	ctx, cancel := context.WithTimeout(ctx, 2*checkTime)
	defer cancel()
	settings := o.clients.settings(client.OnlyGiven)
	settings.ConnectFor = time.Second
	address := []string{o.fleet.Address(via)}
	admin, err := client.Open(ctx, address, settings)
	if err != nil {
		return nil, nil
	}
	defer func() { _ = admin.Close() }()
	s, err := admin.Status(ctx)
	if err != nil {
		return nil, nil
	}
	able := withMajority(s, func(n wire.NodeStatus) bool { return n.Live && slices.Contains(side, o.fleet.Machine(n.Address)) })
	fail := func(g wire.GroupStatus, what string) {
		failures = append(failures, fmt.Sprintf("%s (on %v, bound for %v, led by %d) through node%d: %s", g.Name, g.Replicas, g.Target, g.Leader, via, what))
	}

	if slices.ContainsFunc(able, func(g wire.GroupStatus) bool { return !done[duty{group: g.ID}] }) {
		if err := commitEntries(ctx, admin, done); err != nil {
			return nil, err
		}
	}
	for _, g := range able {
		if !done[duty{group: g.ID}] {
			fail(g, "no entry was committed")
		}
	}
	if len(failures) > 0 || !includes(able, s.Catalog.ID) {
		return failures, nil
	}

	db, err := kv.Open(ctx, address, client.With(func(s *client.Settings) { *s = settings }))
	if err != nil {
		return nil, nil
	}
	defer func() { _ = db.Close() }()
	for _, g := range s.Shards {
		// A shard in a split or a merge may be waiting for another group.
		if write := (duty{g.ID, true}); g.Phase == "" && includes(able, g.ID) && !done[write] {
			limited, cancel := context.WithTimeout(ctx, requestTime)
			_, err := db.Delete(limited, probeKey(g))
			cancel()
			done[write] = err == nil
			if err != nil {
				fail(g, err.Error())
			}
		}
	}
	if len(failures) == 0 && len(able) > 0 {
		o.livenessChecks.Add(1)
	}
	return failures, nil
}

// commitEntries has every group log a checkpoint, and notes those that did. The
// error is a difference between replicas.
func commitEntries(ctx context.Context, admin *client.Client, done map[duty]bool) error {
	reply, err := admin.Check(ctx)
	if err != nil {
		return nil
	}
	for _, g := range reply.Groups {
		if g.Index > 0 {
			done[duty{group: g.ID}] = true
		}
	}
	difference, _ := compare(reply)
	return difference
}

func includes(groups []wire.GroupStatus, id txn.GroupID) bool {
	return slices.ContainsFunc(groups, func(g wire.GroupStatus) bool { return g.ID == id })
}

// withMajority returns the groups that are sure to have a live majority.
//
// A shard's replica may have to wait until another shard's replica on its node
// gives up the keys, which that one cannot do without a majority of its own. The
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
			return 2*len(absent) >= min(len(g.Replicas), len(g.Target))
		}
		missing := slices.DeleteFunc(slices.Clone(g.Replicas), func(id txn.NodeID) bool { return !slices.Contains(absent, id) })
		return 2*len(missing) >= len(g.Replicas)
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

// largestClique returns the most machines of which no two have a cut link between them.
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
		if !slices.ContainsFunc(cut, func(l nemesis.Link) bool { return slices.Contains(side, l.From) && slices.Contains(side, l.To) }) {
			best = side
		}
	}
	return best
}
