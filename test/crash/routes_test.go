package crash

import (
	"time"

	"github.com/kvd-db/kvd/coordinator"
	fp "github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// Each role starts on a node of its own: the two shards lead on nodes 1 and 2,
// the coordinator on 3 and the catalog on 4.
const (
	nodes              = 5
	gateway txn.NodeID = 5
)

// fate is what must become of a transaction's first attempt.
type fate string

const (
	either  fate = ""
	commits fate = "committed"
	aborts  fate = "aborted"
)

// route is one way through the commit protocol, with the failpoints that it passes.
type route struct {
	name string
	// oneShard puts both keys on the first shard, and readsOther adds a read on the second.
	oneShard, readsOther bool
	// large adds writes that have to be staged.
	large bool
	// pieces adds so many bytes of keys that the first shard writes them in pieces.
	pieces bool
	// optimistic reads without locks, and external has the caller prepare before it commits.
	optimistic, external bool
	// divert arms the fault that leads into recovery. If that crashes nodes, it
	// returns the trap, and they restart as soon as it has sprung.
	divert func(*sim.Cluster) *sim.Trap
	fate   fate
	points []fp.Point
}

func routes() []route {
	return []route{
		{name: "commit", points: []fp.Point{
			fp.GatewayBeforeSeal, fp.ShardBeforeSeal, fp.ShardAfterSeal, fp.GatewayAfterSeal, fp.GatewayAfterTimestamp,
			fp.CoordinatorBeforePrepare, fp.ShardBeforePrepare, fp.ShardAfterPrepare, fp.CoordinatorAfterPrepare,
		}},
		{name: "commit", fate: commits, points: []fp.Point{
			fp.CoordinatorAfterDecide, fp.GatewayAfterDecision, fp.CoordinatorBeforeFinish, fp.ShardBeforeFinish,
			fp.ShardAfterFinish, fp.CoordinatorAfterFinish, fp.CoordinatorAfterDone,
		}},
		{name: "one-shard", oneShard: true, points: []fp.Point{fp.ShardOnePhaseBeforeSeal, fp.ShardOnePhaseAfterSeal, fp.ShardOnePhaseAfterTimestamp}},
		{name: "one-shard", oneShard: true, fate: commits, points: []fp.Point{fp.ShardOnePhaseAfterCommit, fp.GatewayAfterDecision}},
		{name: "read-only-shard", oneShard: true, readsOther: true, points: []fp.Point{fp.ShardAfterReadOnlyVote}},
		{name: "staged", large: true, points: []fp.Point{fp.ShardBeforeStage, fp.ShardAfterStage, fp.CoordinatorAfterPrepare}},
		{name: "staged", large: true, fate: commits, points: []fp.Point{fp.ShardBeforeFinish}},
		{name: "pieces", pieces: true, fate: commits, points: []fp.Point{fp.ShardAfterPiece}},
		{name: "pieces-one-shard", pieces: true, oneShard: true, fate: commits, points: []fp.Point{fp.ShardAfterPiece}},
		{name: "no-vote", divert: crashShardAt(fp.ShardBeforePrepare), fate: aborts, points: []fp.Point{
			fp.CoordinatorAfterPrepare, fp.CoordinatorAfterDecide, fp.ShardBeforeFinish, fp.CoordinatorAfterFinish,
		}},
		{name: "new-participant", divert: crashShardAt(fp.ShardAfterPrepare), points: []fp.Point{fp.ShardBeforeRecover, fp.ShardAfterRecover}},
		{name: "new-participant-after-decision", divert: crashShardAt(fp.ShardBeforeFinish), fate: commits, points: []fp.Point{fp.ShardAfterRecover}},
		{name: "new-coordinator", divert: crashCoordinator, fate: commits, points: []fp.Point{fp.CoordinatorBeforeResend, fp.CoordinatorAfterFinish}},
		{name: "lost-decision", divert: lose(shard.Finish.ID, sim.Drop, 40), fate: commits, points: []fp.Point{fp.ShardBeforeAsk, fp.ShardAfterAsk}},
		{name: "presumed-abort", divert: orphan, fate: aborts, points: []fp.Point{
			fp.ShardBeforeAsk, fp.CoordinatorBeforePresume, fp.CoordinatorAfterPresume, fp.ShardAfterAsk,
		}},
		{name: "refusal", divert: withholdVote, fate: aborts, points: []fp.Point{fp.ShardBeforeRefuse, fp.ShardAfterRefuse}},
		{name: "optimistic", optimistic: true, oneShard: true, readsOther: true, points: []fp.Point{fp.ShardAfterSeal, fp.ShardAfterReadOnlyVote}},
		{name: "external", external: true, points: []fp.Point{fp.CoordinatorAfterPrepare}},
		{name: "external", external: true, fate: commits, points: []fp.Point{
			fp.CoordinatorAfterDecide, fp.CoordinatorBeforeDecidePrepared, fp.CoordinatorAfterDecidePrepared, fp.ShardBeforeFinish,
		}},
		{name: "lost-reply", divert: lose(wire.Commit.ID, sim.DropReply, 1), fate: commits, points: []fp.Point{fp.GatewayBeforeFence, fp.GatewayAfterFence}},
		{name: "lost-reply-one-shard", oneShard: true, divert: lose(wire.Commit.ID, sim.DropReply, 1), fate: commits, points: []fp.Point{fp.ShardBeforeFence, fp.ShardAfterFence}},
		{name: "lost-request", divert: lose(wire.Commit.ID, sim.Drop, 1), fate: aborts, points: []fp.Point{
			fp.GatewayBeforeFence, fp.ShardBeforeFence, fp.ShardAfterFence, fp.GatewayAfterFence,
		}},
	}
}

func crashShardAt(point fp.Point) func(*sim.Cluster) *sim.Trap {
	return func(c *sim.Cluster) *sim.Trap { return c.CrashAt(point, 2) }
}

func crashCoordinator(c *sim.Cluster) *sim.Trap { return c.CrashAt(fp.CoordinatorAfterDecide, 0) }

func lose(method rpc.MethodID, action sim.Action, times int) func(*sim.Cluster) *sim.Trap {
	return func(c *sim.Cluster) *sim.Trap {
		c.Intercept(sim.Match{Methods: []rpc.MethodID{method}, Times: times}, action)
		return nil
	}
}

// orphan leaves both shards prepared, with nobody who knows of the commit. The
// client's fences are lost, so that it is the shards' question to the coordinator that ends it.
func orphan(c *sim.Cluster) *sim.Trap {
	fences := c.Intercept(sim.Match{Methods: []rpc.MethodID{wire.Resolve.ID, coordinator.Fence.ID}}, sim.Drop)
	c.At(fp.ShardAfterAsk, 1, func(sim.Hit) { fences.Release() })
	c.At(fp.ShardAfterAsk, 2, func(sim.Hit) { fences.Release() })
	return c.At(fp.CoordinatorAfterPrepare, 0, func(h sim.Hit) {
		c.Node(gateway).Crash()
		c.Node(h.Node).Crash()
	})
}

// withholdVote leaves the first shard prepared and the second unasked, with the
// coordinator out of reach for long enough that the first turns to the second.
func withholdVote(c *sim.Cluster) *sim.Trap {
	for _, match := range []sim.Match{
		{Methods: []rpc.MethodID{shard.Prepare.ID}, Group: 2},
		{Methods: []rpc.MethodID{shard.Finish.ID, coordinator.Ask.ID}},
	} {
		time.AfterFunc(2*outage, c.Intercept(match, sim.Drop).Release)
	}
	return nil
}

// fault strikes the node that reached a point. The group is that node's
// replicas, or every node if the point is a gateway's.
type fault struct {
	name   string
	strike func(c *sim.Cluster, node txn.NodeID, group []txn.NodeID)
}

func faults() []fault {
	return []fault{
		{"crash", func(c *sim.Cluster, node txn.NodeID, _ []txn.NodeID) { c.Node(node).Crash() }},
		{"restart", func(c *sim.Cluster, node txn.NodeID, group []txn.NodeID) {
			c.Node(node).Crash()
			for _, member := range group {
				c.Node(member).Crash()
			}
		}},
		{"partition", func(c *sim.Cluster, node txn.NodeID, _ []txn.NodeID) { c.Isolate(node) }},
	}
}
