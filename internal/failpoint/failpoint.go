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
	CoordinatorBeforePrepare  Point = "coordinator/before-prepare"
	CoordinatorAfterPrepare   Point = "coordinator/after-prepare"
	CoordinatorAfterDecide    Point = "coordinator/after-decide"
	CoordinatorBeforeFinish   Point = "coordinator/before-finish"
	CoordinatorAfterFinish    Point = "coordinator/after-finish"
	CoordinatorAfterDone      Point = "coordinator/after-done"
	CoordinatorBeforeResend   Point = "coordinator/before-resend"
	CoordinatorBeforePresume  Point = "coordinator/before-presume-abort"
	CoordinatorAfterPresume   Point = "coordinator/after-presume-abort"
	CoordinatorBeforeConclude Point = "coordinator/before-conclude"
	CoordinatorAfterConclude  Point = "coordinator/after-conclude"
)

// A participant's points. The "alone" ones belong to single-shard commits.
const (
	ShardBeforeSeal          Point = "shard/before-seal"
	ShardAfterSeal           Point = "shard/after-seal"
	ShardBeforeStage         Point = "shard/before-stage"
	ShardAfterStage          Point = "shard/after-stage"
	ShardBeforePrepare       Point = "shard/before-prepare"
	ShardAfterPrepare        Point = "shard/after-prepare"
	ShardAfterReadOnlyVote   Point = "shard/after-read-only-vote"
	ShardBeforeFinish        Point = "shard/before-finish"
	ShardAfterPiece          Point = "shard/after-piece"
	ShardAfterFinish         Point = "shard/after-finish"
	ShardBeforeRecover       Point = "shard/before-recover"
	ShardAfterRecover        Point = "shard/after-recover"
	ShardBeforeAsk           Point = "shard/before-ask"
	ShardAfterAsk            Point = "shard/after-ask"
	ShardBeforeRefuse        Point = "shard/before-refuse"
	ShardAfterRefuse         Point = "shard/after-refuse"
	ShardBeforeFence         Point = "shard/before-fence"
	ShardAfterFence          Point = "shard/after-fence"
	ShardAloneBeforeSeal     Point = "shard/alone-before-seal"
	ShardAloneAfterSeal      Point = "shard/alone-after-seal"
	ShardAloneAfterTimestamp Point = "shard/alone-after-timestamp"
	ShardAloneAfterCommit    Point = "shard/alone-after-commit"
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
// steward's, the group is the one being changed.
const (
	MemberAfterAdd     Point = "layout/member-added"
	MemberAfterPromote Point = "layout/member-promoted"
	MemberAfterRemove  Point = "layout/member-removed"
	ReplicaBeforeBegin Point = "layout/replica-before-begin"
	ReplicaDuringErase Point = "layout/replica-during-erase"
	ShardBeforeReshape Point = "layout/shard-before-reshape"
	ShardAfterReshape  Point = "layout/shard-after-reshape"
	StewardAfterJoin   Point = "layout/steward-after-join"
	StewardBeforeMove  Point = "layout/steward-before-move"
	StewardAfterMove   Point = "layout/steward-after-move"
	StewardBeforeSplit Point = "layout/steward-before-split"
	StewardAfterSplit  Point = "layout/steward-after-split"
	StewardAfterGather Point = "layout/steward-after-gather"
	StewardAfterExpect Point = "layout/steward-after-expect"
	StewardAfterFreeze Point = "layout/steward-after-freeze"
	StewardAfterReady  Point = "layout/steward-after-ready"
	StewardAfterAbsorb Point = "layout/steward-after-absorb"
	StewardAfterRetire Point = "layout/steward-after-retire"
	StewardAfterThaw   Point = "layout/steward-after-thaw"
)

// Hook is called at each point, and may block. The group is zero at a gateway.
type Hook func(point Point, group txn.GroupID, id txn.ID)

// Hit calls the hook, if there is one.
func (h Hook) Hit(point Point, group txn.GroupID, id txn.ID) {
	if h != nil {
		h(point, group, id)
	}
}
