package nemesis

import (
	"context"
	"time"

	"github.com/kvd-db/kvd/txn"
)

// Kind names a fault.
type Kind string

// The kinds of fault.
const (
	KillOne       Kind = "kill-one"
	KillMajority  Kind = "kill-majority"
	KillAll       Kind = "kill-all"
	Pause         Kind = "pause"
	Restart       Kind = "restart"
	Halves        Kind = "halves"
	IsolateLeader Kind = "isolate-leader"
	Bridge        Kind = "bridge"
	OneWay        Kind = "one-way"
	Delay         Kind = "delay"
	Clock         Kind = "clock"
	// Noise drops, doubles and reorders single messages.
	Noise Kind = "noise"
	// Strand isolates a leader and keeps it from noticing.
	Strand Kind = "strand"
	// NoQuorum takes the majority from each coordinator, and from no other group.
	NoQuorum Kind = "no-quorum"
)

// Kinds returns the faults that every Target can inject.
func Kinds() []Kind {
	return []Kind{KillOne, KillMajority, KillAll, Pause, Restart, Halves, IsolateLeader, Bridge, OneWay, Delay, Clock}
}

// SimulatedKinds adds the faults that need a Simulator.
func SimulatedKinds() []Kind { return append(Kinds(), Noise, Strand, NoQuorum) }

type lane uint8

const (
	processLane lane = iota
	linkLane
	messageLane
	clockLane
)

func (k Kind) lane() lane {
	switch k {
	case KillOne, KillMajority, KillAll, Pause, Restart:
		return processLane
	case Delay, Noise, NoQuorum:
		return messageLane
	case Clock:
		return clockLane
	default:
		return linkLane
	}
}

// Link is one direction between two nodes.
type Link struct{ From, To txn.NodeID }

// Partition is a set of cut links. The zero value is a whole network.
type Partition struct {
	Links []Link
	// Reset refuses the connections that From makes to To. Without it,
	// whatever From sends to To goes unanswered.
	Reset bool
}

// Target is a cluster that faults can be injected into. Calls for different
// nodes or different lanes may be concurrent.
type Target interface {
	Kill(txn.NodeID) error
	// Stop ends a node gracefully.
	Stop(context.Context, txn.NodeID) error
	Start(context.Context, txn.NodeID) error
	SetPaused(node txn.NodeID, paused bool) error
	SetPartition(context.Context, Partition) error
	// SetDelay bounds the random time that traffic between nodes is held up.
	SetDelay(time.Duration)
	SetClock(node txn.NodeID, offset time.Duration) error
}

// Fleet is a Target whose membership changes. Nodes are named by their machine,
// from 1 up, whatever id they have in the cluster.
type Fleet interface {
	Target
	// InService is false for a spare, and for a node that somebody else keeps down.
	InService(txn.NodeID) bool
	// Leaders returns the leader of each group that is known to have one.
	Leaders(context.Context) []txn.NodeID
	// Simulator returns nil unless the cluster is simulated.
	Simulator() Simulator
}

// Simulator sees single messages.
type Simulator interface {
	// SetNoise sets the chance that a message is lost, and that it is doubled.
	SetNoise(chance float64)
	// Strand lasts until the next SetPartition.
	Strand(txn.NodeID)
	// SetQuorumLost keeps the coordinators' leaders from their followers.
	SetQuorumLost(bool)
}
