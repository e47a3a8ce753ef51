package layout

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/balancer"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

func (r *rig) crash(node txn.NodeID) {
	r.c.Node(node).Crash()
	time.Sleep(faultTime) // for every node to miss it
}

func TestAMoveWhoseTargetDiesIsGivenUp(t *testing.T) {
	for _, point := range []failpoint.Point{failpoint.SnapshotAfterChunk, failpoint.MemberAfterPromote, failpoint.MemberAfterRemove} {
		t.Run(string(point), func(t *testing.T) {
			runLong(t, cluster(5, boundary), func(r *rig) {
				p := r.makePast()
				r.c.At(point, 1, func(sim.Hit) { r.c.Node(5).Crash() })
				err := r.admin.Move(r.ctx, wire.MoveRequest{Group: 1, From: 3, To: 5})
				// Once the old replica has gone, the move may as well be complete.
				if err == nil && point != failpoint.SnapshotAfterChunk {
					r.await("the move", placed(1, 1, 2, 5))
				} else {
					r.refused(err, "given up")
					r.await("the old replicas", placed(1, 1, 2, 3))
				}
				r.put("meanwhile", "c")
				r.start(5)
				r.checkPast(p)
			})
		})
	}
}

func TestADeadNodeIsReplacedAndNoSooner(t *testing.T) {
	config := cluster(4, boundary)
	config.Balance = &balancer.Settings{Still: true, DeadAfter: 8 * time.Second}
	run(t, config, func(r *rig) {
		p := r.makePast()
		before := r.await("rest", atRest).Version
		r.c.Node(1).Crash()
		time.Sleep(7 * time.Second)
		if s := r.await("rest", atRest); s.Version != before {
			r.Fatalf("replicas moved early:\n%s", describe(s))
		}
		r.await("the replacement", allOn(2, 3, 4))
		r.start(1)
		r.c.Node(2).Crash()
		r.await("the second replacement", allOn(1, 3, 4))
		r.checkPast(p)
	})
}

func TestAWipedNodeRejoinsAsANewOne(t *testing.T) {
	run(t, cluster(3, boundary), func(r *rig) {
		p := r.makePast()
		for i, on := range [][]txn.NodeID{{1, 2, 4}, {1, 4, 5}} {
			wiped := txn.NodeID(3 - i)
			r.c.Node(wiped).Wipe()
			r.start(wiped)
			r.await("the refill", func(s *wire.StatusReply) bool { return allOn(on...)(s) && len(s.Nodes) == 3 })
		}
		r.checkPast(p)
	})
}

func TestChangesThatWouldCostAMajorityAreRefused(t *testing.T) {
	run(t, cluster(3, boundary), func(r *rig) {
		p := r.makePast()
		r.fails(r.admin.Drain(r.ctx, wire.DrainRequest{Node: 9}), txn.Invalid)
		r.fails(r.admin.Move(r.ctx, wire.MoveRequest{Group: 9, From: 1, To: 2}), txn.Invalid)
		r.fails(r.admin.Split(r.ctx, nil), txn.Invalid)
		r.fails(r.admin.Merge(r.ctx, nil), txn.Invalid)
		r.refused(r.admin.Move(r.ctx, wire.MoveRequest{Group: 1, From: 1, To: 2}), "already")
		r.crash(3)
		r.refused(r.admin.Drain(r.ctx, wire.DrainRequest{Node: 2}), "no majority")
		r.refused(r.admin.Drain(r.ctx, wire.DrainRequest{Node: 2, Remove: true}), "no majority")
		r.refused(r.merging(r.ctx), "node 3 is down")
		r.await("nothing to have moved", allOn(1, 2, 3))

		r.must(r.admin.Drain(r.ctx, wire.DrainRequest{Node: 3, Remove: true}))
		r.must(r.admin.Drain(r.ctx, wire.DrainRequest{Node: 2}))
		r.await("one replica", allOn(1))
		r.refused(r.admin.Drain(r.ctx, wire.DrainRequest{Node: 1}), "no majority")
		r.refused(r.admin.Move(r.ctx, wire.MoveRequest{Group: 1, From: 1, To: 2}), "draining")
		r.refused(r.admin.Drain(r.ctx, wire.DrainRequest{Node: 3, Cancel: true}), "has been removed")
		r.must(r.admin.Drain(r.ctx, wire.DrainRequest{Node: 2, Cancel: true}))
		r.await("two replicas", allOn(1, 2))

		if err := r.c.Node(3).Start(r.ctx); err == nil {
			r.await("node 3 to learn of its removal", func(*wire.StatusReply) bool { return r.c.Node(3).Err() != nil })
			if err := r.c.Node(3).Err(); !errors.Is(err, node.ErrRemoved) {
				r.Errorf("the removed node says: %v", err)
			}
			r.c.Node(3).Crash()
		}
		r.checkPast(p)
	})
}

// Node 3 leads the catalog, and so carries out its own removal.
func TestTheCatalogsLeaderRemovesItself(t *testing.T) {
	runLong(t, cluster(4), func(r *rig) {
		p := r.makePast()
		defer r.c.Node(3).Crash()
		r.must(r.admin.Drain(r.ctx, wire.DrainRequest{Node: 3, Remove: true}))
		r.await("node 3 to stop", func(s *wire.StatusReply) bool { return allOn(1, 2, 4)(s) && r.c.Node(3).Err() != nil })
		r.checkPast(p)
	})
}

func TestNodesReturnOnNewAddresses(t *testing.T) {
	for name, moved := range map[string][]txn.NodeID{"one": {2}, "all": {1, 2, 3}} {
		t.Run(name, func(t *testing.T) {
			runLong(t, cluster(3, boundary), func(r *rig) {
				p := r.makePast()
				for _, id := range moved {
					r.c.Node(id).Readdress()
				}
				r.start(moved...)
				r.await("the new addresses", func(s *wire.StatusReply) bool {
					return allOn(1, 2, 3)(s) && !slices.ContainsFunc(s.Nodes, func(n wire.NodeStatus) bool { return !n.Live || n.Address != r.c.Node(n.ID).Address() })
				})
				r.connect()
				r.checkPast(p)
			})
		})
	}
}

func TestADrainOutlivesItsCallerAndARestart(t *testing.T) {
	runLong(t, cluster(4, boundary), func(r *rig) {
		p := r.makePast()
		added := r.c.PauseAt(failpoint.MemberAfterPromote, 0)
		_, hangUp := r.background(func(ctx context.Context) error { return r.admin.Drain(ctx, wire.DrainRequest{Node: 4}) })
		r.reach(added)
		hangUp()
		r.restartAll()
		r.await("the drain", allOn(1, 2, 3))
		r.checkPast(p)
	})
}
