// Package failpoint names the moments around each step of commit and recovery,
// so that tests can pause or crash a node exactly there.
//
// A Hook is a field of the internal node configuration. No flag, variable or
// public option sets it, so in a released binary it is always nil.
package failpoint

import "github.com/kvd-db/kvd/txn"

// Point is a moment in the protocol.
type Point string

// The gateway's points.
const (
	GatewayBeforeSeal     Point = "gateway/before-seal"
	GatewayAfterSeal      Point = "gateway/after-seal"
	GatewayAfterTimestamp Point = "gateway/after-timestamp"
	GatewayAfterDecision  Point = "gateway/after-decision"
	GatewayBeforeFence    Point = "gateway/before-fence"
	GatewayAfterFence     Point = "gateway/after-fence"
)

// The coordinator's points.
const (
	CoordinatorBeforePrepare        Point = "coordinator/before-prepare"
	CoordinatorAfterPrepare         Point = "coordinator/after-prepare"
	CoordinatorAfterDecide          Point = "coordinator/after-decide"
	CoordinatorBeforeFinish         Point = "coordinator/before-finish"
	CoordinatorAfterFinish          Point = "coordinator/after-finish"
	CoordinatorAfterDone            Point = "coordinator/after-done"
	CoordinatorBeforeResend         Point = "coordinator/before-resend"
	CoordinatorBeforePresume        Point = "coordinator/before-presume-abort"
	CoordinatorAfterPresume         Point = "coordinator/after-presume-abort"
	CoordinatorBeforeDecidePrepared Point = "coordinator/before-decide-prepared"
	CoordinatorAfterDecidePrepared  Point = "coordinator/after-decide-prepared"
)

// A participant's points. The one-phase ones belong to single-shard commits.
const (
	ShardBeforeSeal             Point = "shard/before-seal"
	ShardAfterSeal              Point = "shard/after-seal"
	ShardBeforeStage            Point = "shard/before-stage"
	ShardAfterStage             Point = "shard/after-stage"
	ShardBeforePrepare          Point = "shard/before-prepare"
	ShardAfterPrepare           Point = "shard/after-prepare"
	ShardAfterReadOnlyVote      Point = "shard/after-read-only-vote"
	ShardBeforeFinish           Point = "shard/before-finish"
	ShardAfterPiece             Point = "shard/after-piece"
	ShardAfterFinish            Point = "shard/after-finish"
	ShardBeforeRecover          Point = "shard/before-recover"
	ShardAfterRecover           Point = "shard/after-recover"
	ShardBeforeAsk              Point = "shard/before-ask"
	ShardAfterAsk               Point = "shard/after-ask"
	ShardBeforeRefuse           Point = "shard/before-refuse"
	ShardAfterRefuse            Point = "shard/after-refuse"
	ShardBeforeFence            Point = "shard/before-fence"
	ShardAfterFence             Point = "shard/after-fence"
	ShardOnePhaseBeforeSeal     Point = "shard/one-phase-before-seal"
	ShardOnePhaseAfterSeal      Point = "shard/one-phase-after-seal"
	ShardOnePhaseAfterTimestamp Point = "shard/one-phase-after-timestamp"
	ShardOnePhaseAfterCommit    Point = "shard/one-phase-after-commit"
)

// The points of a replica that catches up from a snapshot. They have no
// transaction id.
const (
	SnapshotAfterChunk   Point = "snapshot/after-chunk"
	SnapshotBeforeIngest Point = "snapshot/before-ingest"
	SnapshotAfterIngest  Point = "snapshot/after-ingest"
	SnapshotAfterRecord  Point = "snapshot/after-record"
)

// The points of changes to the layout. They have no transaction id. At the
// controller's points, the group is the one being changed.
const (
	MemberAfterAdd        Point = "layout/member-added"
	MemberAfterPromote    Point = "layout/member-promoted"
	MemberAfterRemove     Point = "layout/member-removed"
	ReplicaBeforeBegin    Point = "layout/replica-before-begin"
	ReplicaDuringErase    Point = "layout/replica-during-erase"
	ShardBeforeReshape    Point = "layout/shard-before-reshape"
	ShardAfterReshape     Point = "layout/shard-after-reshape"
	ControllerAfterJoin   Point = "layout/controller-after-join"
	ControllerBeforeMove  Point = "layout/controller-before-move"
	ControllerAfterMove   Point = "layout/controller-after-move"
	ControllerBeforeSplit Point = "layout/controller-before-split"
	ControllerAfterSplit  Point = "layout/controller-after-split"
	ControllerAfterGather Point = "layout/controller-after-gather"
	ControllerAfterExpect Point = "layout/controller-after-expect"
	ControllerAfterFreeze Point = "layout/controller-after-freeze"
	ControllerAfterReady  Point = "layout/controller-after-ready"
	ControllerAfterAbsorb Point = "layout/controller-after-absorb"
	ControllerAfterRetire Point = "layout/controller-after-retire"
	ControllerAfterThaw   Point = "layout/controller-after-thaw"
)

// Hook is called at each point, and may block. The group is zero at a gateway.
type Hook func(point Point, group txn.GroupID, id txn.ID)

// Hit calls the hook, if there is one.
func (h Hook) Hit(point Point, group txn.GroupID, id txn.ID) {
	if h != nil {
		h(point, group, id)
	}
}
