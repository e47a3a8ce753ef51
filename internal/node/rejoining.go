package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

// A damaged node must never vote as its old self, since it may have forgotten
// what it promised. So it sets its files aside and joins as a wiped node does.
// It does that only if the cluster can refill it: otherwise its files may be the
// best copy left, and what happens to them is for a person to decide.

// rejoinTimeout is how long a damaged node waits for the cluster to work without
// it, since the other nodes may have been started at the same time.
const rejoinTimeout = 5 * time.Second

// setAside empties the damaged directory, or says why that is not safe.
func (n *Node) setAside(ctx context.Context, damage error) error {
	if err := n.trySetAside(ctx, damage); err != nil {
		return fmt.Errorf("%w; it does not rejoin as a new node, because %s", damage, txn.Detail(err))
	}
	return nil
}

func (n *Node) trySetAside(ctx context.Context, damage error) (err error) {
	dir, err := storage.OpenDamagedDir(n.config.FS, n.config.Dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, dir.Close()) }()
	if err := dir.CanSetAside(); err != nil {
		return err
	}
	old, err := storage.ReadIdentity[identity](dir)
	if err != nil && !storage.IsDamage(err) {
		return err
	}
	if err := n.awaitDispensable(ctx, old); err != nil {
		return err
	}
	if err := dir.SetAside(); err != nil {
		return err
	}

	cause := damage
	if d, ok := errors.AsType[*storage.Damage](damage); ok {
		cause = d.Unwrap()
	}
	n.config.Logger.Error("THE DATA DIRECTORY WAS DAMAGED: this node rejoins as a new one, and refills from the others; check the disk, and remove the old files when the cluster is healthy",
		"old_files", dir.AsidePath(), "damage", cause)
	return nil
}

// awaitDispensable repeats checkDispensable for as long as its refusal may pass.
func (n *Node) awaitDispensable(ctx context.Context, old *identity) error {
	start := time.Now()
	for {
		err := n.checkDispensable(ctx, old)
		if err == nil || txn.CodeOf(err) != txn.Unavailable {
			return err
		}
		if time.Since(start) > rejoinTimeout || !tasks.Sleep(ctx, bootstrapPause) {
			return err
		}
	}
}

// checkDispensable fails unless the cluster works without the directory. old is the
// directory's identity, or nil if that is unreadable.
func (n *Node) checkDispensable(ctx context.Context, old *identity) error {
	t, err := n.clusterToRejoin(ctx, old)
	if err != nil {
		return err
	}
	members := n.probeMembers(ctx, t)
	serving := make(map[catalog.Incarnation]bool)
	for _, p := range members {
		serving[p.node.Incarnation] = true
		if p.topology.Version > t.Version {
			t = p.topology
		}
	}

	selves := n.formerSelves(t, old)
	if len(selves) == 0 {
		return txn.WrongCluster.Errorf("cluster %s does not list this node", t.Cluster)
	}
	for _, self := range selves {
		if serving[self.Incarnation] {
			return txn.WrongCluster.Errorf("it is a copy of the directory of node %d, which is running at %s", self.ID, self.Address)
		}
		if g := groupWithoutMajority(t, self.ID, serving); g != nil {
			return txn.Unavailable.Errorf("%s has no live majority without it", g.Name)
		}
		if g := groupWithoutLeader(t, self.ID, members); g != nil {
			return txn.Unavailable.Errorf("%s has no leader without it", g.Name)
		}
	}
	return nil
}

// clusterToRejoin returns the latest topology of the cluster that --join leads to.
// The nodes of --join must agree on the cluster with each other, and with the directory.
func (n *Node) clusterToRejoin(ctx context.Context, old *identity) (*catalog.Topology, error) {
	var latest *catalog.Topology
	if old != nil {
		latest = old.Topology
	}
	answered := false
	for _, p := range n.probeJoinList(ctx) {
		if !p.isMember() {
			continue
		}
		if latest != nil && p.topology.Cluster != latest.Cluster {
			return nil, txn.WrongCluster.Errorf("%s belongs to cluster %s, not %s", p.dialed, p.topology.Cluster, latest.Cluster)
		}
		if latest == nil || p.topology.Version > latest.Version {
			latest = p.topology
		}
		answered = true
	}
	if !answered {
		return nil, txn.Unavailable.Errorf("no other node of --join is serving")
	}
	return latest, latest.Check()
}

// probeMembers returns the nodes of t that answer as members of its cluster.
func (n *Node) probeMembers(ctx context.Context, t *catalog.Topology) []probeResult {
	addresses := make([]string, len(t.Nodes))
	for i, node := range t.Nodes {
		addresses[i] = node.Address
	}
	return slices.DeleteFunc(n.probeAll(ctx, addresses), func(p probeResult) bool { return !p.isMemberOf(t.Cluster) })
}

// formerSelves returns the nodes of t whose directory the damaged one may be.
// Without an identity, the address is all that ties the directory to a node.
func (n *Node) formerSelves(t *catalog.Topology, old *identity) []catalog.Node {
	return slices.DeleteFunc(slices.Clone(t.Nodes), func(node catalog.Node) bool {
		if old == nil {
			return node.Address != n.address
		}
		return node.Incarnation != old.Incarnation
	})
}

// groupWithoutMajority returns a group on the node that lacks a majority of serving
// nodes among its members, or among the voters that it may have during a move.
func groupWithoutMajority(t *catalog.Topology, node txn.NodeID, serving map[catalog.Incarnation]bool) *catalog.Group {
	hasMajority := func(voters []txn.Member) bool {
		up := 0
		for _, m := range voters {
			if serving[t.Node(m.Node).Incarnation] {
				up++
			}
		}
		return up >= txn.Majority(len(voters))
	}
	for g := range t.Groups() {
		if !g.HostedOn(node) {
			continue
		}
		if !hasMajority(g.Members) || !hasMajority(g.Intended()) || !hasMajority(g.Hosts()) {
			return g
		}
	}
	return nil
}

// groupWithoutLeader returns a group on the node that none of the serving nodes leads.
// A majority of live nodes is not yet a copy of the data, because their replicas may
// be blank or in quarantine. A leader has all that was committed.
func groupWithoutLeader(t *catalog.Topology, node txn.NodeID, serving []probeResult) *catalog.Group {
	led := make(map[txn.GroupID]bool)
	for _, p := range serving {
		if p.leads == nil {
			return nil // A node that does not say may lead any group.
		}
		for _, group := range *p.leads {
			led[group] = true
		}
	}
	for _, g := range groupsAndChildren(t) {
		if g.HostedOn(node) && !led[g.ID] {
			return g
		}
	}
	return nil
}
