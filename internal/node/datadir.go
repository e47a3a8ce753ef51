package node

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/cluster/controller"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

const diskCheckPeriod = 250 * time.Millisecond

// identity is what the data directory says about its node.
type identity struct {
	Incarnation catalog.Incarnation `json:"incarnation,string"`
	// Topology is the latest that the node has acted on. It is first written after
	// the engines, so a directory that has a topology must have the engines too.
	Topology *catalog.Topology `json:"topology,omitempty"`
}

// openDirectory locks the data directory, and gives it an incarnation if it is new.
// It returns the stored topology, or nil if the node has never been a member.
func (n *Node) openDirectory() (stored *catalog.Topology, err error) {
	n.dir, err = storage.OpenDirWith(n.config.FS, n.config.Dir, n.config.RaftStore)
	if err != nil {
		return nil, err
	}
	n.closers = append(n.closers, n.dir.Close)
	n.tasks.Every(n.tasks.Context(), diskCheckPeriod, n.checkDirectoryInPlace)

	id, err := storage.ReadIdentity[identity](n.dir)
	if err != nil {
		return nil, err
	}
	if id == nil {
		id = &identity{Incarnation: catalog.Incarnation(rand.Uint64())}
		if err := storage.WriteIdentity(n.dir, id); err != nil {
			return nil, err
		}
	}
	n.incarnation = id.Incarnation
	return id.Topology, nil
}

// checkDirectoryInPlace fails a node whose files were removed or replaced, since no
// restart would find its writes.
func (n *Node) checkDirectoryInPlace() {
	if err := n.dir.CheckInPlace(); err != nil {
		n.reportFailure(err)
	}
}

// recordDamage makes the next start see the failure too, if it is damage to the directory.
func (n *Node) recordDamage(failure error) {
	if err := n.dir.Remember(failure); err != nil {
		n.config.Logger.Error("cannot record the damage for the next start", "error", err)
	}
}

// ErrRemoved is why a node stops when it learns that it is no longer a member.
var ErrRemoved = errors.New("this node has been removed")

func (n *Node) errRemovedFrom(t *catalog.Topology) error {
	return fmt.Errorf("%w from cluster %s; to use it again, empty the data directory %s and start it with --join", ErrRemoved, t.Cluster, n.dir.Path())
}

// checkMembership refuses to restart a node that was removed, that belongs to
// another cluster than most of --join, or whose directory is a copy of a running node's.
func (n *Node) checkMembership(ctx context.Context, stored *catalog.Topology) error {
	self := stored.Find(n.incarnation)
	if self == nil {
		return n.errRemovedFrom(stored)
	}

	others := 0
	var foreign []probeResult
	for _, p := range n.probeJoinList(ctx) {
		if p.node.Address != n.address {
			others++
		}
		if p.isMember() && p.topology.Cluster != stored.Cluster {
			foreign = append(foreign, p)
		}
	}
	if len(foreign) >= txn.Majority(others) {
		return txn.WrongCluster.Errorf("the data directory %s belongs to another cluster (%s) than %s does; use this node's own directory, or correct --join",
			n.dir.Path(), stored.Cluster, foreign[0].node.Address)
	}

	if len(stored.Nodes) == 1 || self.Address == n.address {
		return nil
	}
	// The node has a new address. The others must be able to reach it there, and it
	// must not still be running at the old one.
	if controller.Unreachable(n.address) {
		return txn.Invalid.Errorf("the data directory %s belongs to node %d of a cluster, whose other nodes cannot reach %q; give an address to listen on or advertise", n.dir.Path(), self.ID, n.address)
	}
	if p := n.probe(ctx, self.Address); p.hasIncarnation(n.incarnation) {
		return txn.WrongCluster.Errorf("the data directory %s is a copy of that of node %d, which is running at %s; a new node needs an empty one", n.dir.Path(), self.ID, self.Address)
	}
	return nil
}

// watchDiskSpace checks the free space now, and from then on in the background.
func (m *member) watchDiskSpace() {
	m.checkDiskSpace()
	m.tasks.Every(m.tasks.Context(), diskCheckPeriod, m.checkDiskSpace)
}

// checkDiskSpace keeps a reserve free, because an engine that cannot write its log
// cannot go on. A file system that does not report its space never counts as full.
func (m *member) checkDiskSpace() {
	config := &m.node.config
	free, total, err := m.node.dir.Space()
	low := err == nil && free < min(config.Tuning.MinFreeBytes, total/4)
	wasLow := m.diskLow.Swap(low)
	switch {
	case low && !wasLow:
		config.Logger.Warn("the disk is nearly full; puts are refused until space is freed", "free_bytes", free)
	case wasLow && !low:
		config.Logger.Info("the disk has space again")
	}
}
