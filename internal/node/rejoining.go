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

// rejoinPatience is how long it waits for nodes that were started along with it.
const rejoinPatience = 5 * time.Second

// setAside empties the damaged directory, or says why that is not safe.
func (n *Node) setAside(ctx context.Context, damage error) (err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("%w; it does not rejoin as a new node, because %s", damage, txn.Detail(err))
		}
	}()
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
	for began := time.Now(); ; {
		if err = n.checkDispensable(ctx, old); err == nil {
			break
		}
		if txn.CodeOf(err) != txn.Unavailable || time.Since(began) > rejoinPatience || !tasks.Sleep(ctx, askAroundTime) {
			return err
		}
	}
	if err := dir.SetAside(); err != nil {
		return err
	}
	found := damage
	if d, ok := errors.AsType[*storage.Damage](damage); ok {
		found = d.Unwrap()
	}
	n.config.Logger.Error("THE DATA DIRECTORY WAS DAMAGED: this node rejoins as a new one, and refills from the others; check the disk, and remove the old files when the cluster is healthy",
		"old_files", dir.AsidePath(), "damage", found)
	return nil
}

// checkDispensable refuses unless the cluster works without the directory, whose
// identity is nil if it is unreadable.
func (n *Node) checkDispensable(ctx context.Context, old *identity) error {
	t, err := n.clusterToRejoin(ctx, old)
	if err != nil {
		return err
	}
	met := make([]acquaintance, len(t.Nodes))
	_ = n.tasks.Each(len(met), func(i int) error {
		met[i] = n.introduce(ctx, t.Nodes[i].Address)
		return nil
	})
	met = slices.DeleteFunc(met, func(a acquaintance) bool { return a.err != nil || a.topology == nil || a.topology.Cluster != t.Cluster })
	serving := make(map[catalog.Incarnation]bool)
	for _, a := range met {
		serving[a.node.Incarnation] = true
		if a.topology.Version > t.Version {
			t = a.topology
		}
	}
	// Without an identity, the address is all that ties the directory to a node.
	selves := slices.DeleteFunc(slices.Clone(t.Nodes), func(node catalog.Node) bool {
		return old != nil && node.Incarnation != old.Incarnation || old == nil && node.Address != n.address
	})
	if len(selves) == 0 {
		return txn.WrongCluster.Errorf("cluster %s does not list this node", t.Cluster)
	}
	for _, self := range selves {
		if serving[self.Incarnation] {
			return txn.WrongCluster.Errorf("it is a copy of the directory of node %d, which is running at %s", self.ID, self.Address)
		}
		if g := needing(t, self.ID, serving); g != nil {
			return txn.Unavailable.Errorf("%s has no live majority without it", g.Name)
		}
		if g := leaderless(t, self.ID, met); g != nil {
			return txn.Unavailable.Errorf("%s has no leader without it", g.Name)
		}
	}
	return nil
}

// leaderless returns a group of the node's that none of the serving nodes leads.
// A majority of live nodes is not yet a copy of the data: their replicas may be
// blank or in quarantine. A leader has all that was committed.
func leaderless(t *catalog.Topology, node txn.NodeID, serving []acquaintance) *catalog.Group {
	led := make(map[txn.GroupID]bool)
	for _, a := range serving {
		if a.leads == nil {
			return nil // It may lead any of them.
		}
		for _, group := range *a.leads {
			led[group] = true
		}
	}
	for _, g := range groupsAndChildren(t) {
		if _, hosted := txn.MemberOn(g.Hosts(), node); hosted && !led[g.ID] {
			return g
		}
	}
	return nil
}

// needing returns a group of the node's that lacks a majority of serving nodes
// among its members, or among the voters that it may have during a move.
func needing(t *catalog.Topology, node txn.NodeID, serving map[catalog.Incarnation]bool) *catalog.Group {
	short := func(voters []txn.Member) bool {
		up := 0
		for _, m := range voters {
			if serving[t.Node(m.Node).Incarnation] {
				up++
			}
		}
		return 2*up <= len(voters)
	}
	for g := range t.Groups() {
		if _, hosted := txn.MemberOn(g.Hosts(), node); hosted && (short(g.Members) || short(g.Intended()) || short(g.Hosts())) {
			return g
		}
	}
	return nil
}

// clusterToRejoin returns the latest topology of the cluster that --join leads
// to. Its nodes must agree with each other, and with the directory.
func (n *Node) clusterToRejoin(ctx context.Context, old *identity) (latest *catalog.Topology, _ error) {
	if old != nil {
		latest = old.Topology
	}
	answered := false
	for _, a := range n.askAround(ctx) {
		switch {
		case a.err != nil || a.topology == nil:
			continue
		case latest != nil && a.topology.Cluster != latest.Cluster:
			return nil, txn.WrongCluster.Errorf("%s belongs to cluster %s, not %s", a.via, a.topology.Cluster, latest.Cluster)
		case latest == nil || a.topology.Version > latest.Version:
			latest = a.topology
		}
		answered = true
	}
	if !answered {
		return nil, txn.Unavailable.Errorf("no other node of --join is serving")
	}
	return latest, latest.Check()
}

// remember leaves word for the next start, if the node fails of damage.
func (n *Node) remember(failure error) {
	if err := n.dir.Remember(failure); err != nil {
		n.config.Logger.Error("cannot record the damage for the next start", "error", err)
	}
}
