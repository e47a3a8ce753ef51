package replica

import (
	"time"

	"github.com/kvd-db/kvd/txn"
)

const (
	// minSteadyTime is how long the preferred node must have kept up before it is
	// given the lead. The time doubles with each attempt that fails.
	minSteadyTime = time.Second
	maxSteadyTime = time.Minute
	// busyTime is how long a move waits for open transactions, whose locks it voids.
	busyTime = 10 * time.Second
)

// leadReturn is the state of returnLead, which only tick calls.
type leadReturn struct {
	readySince  time.Time     // when the preferred node began to keep up
	steadyTime  time.Duration // how long it must do so
	attemptTerm Term          // the term of the last attempt
}

// Prefer names the node that should lead a group when it can.
func (h *Host) Prefer(group txn.GroupID, node txn.NodeID) {
	if r := h.replica(group); r != nil {
		r.preferred.Store(uint32(node))
	}
}

// returnLead hands the lead to the preferred node, which spreads leaders.
func (r *Replica) returnLead() {
	state := &r.leadReturn
	preferred := txn.NodeID(r.preferred.Load())
	prefersAnother := preferred != 0 && preferred != r.self.Node
	l, err := r.serving()
	if err != nil || !prefersAnother || !l.instance.canLead(preferred) {
		state.readySince = time.Time{}
		return
	}
	if state.readySince.IsZero() {
		state.readySince = time.Now()
	}
	if l.term != state.attemptTerm {
		state.steadyTime = minSteadyTime
	}
	readyFor := time.Since(state.readySince)
	if readyFor < state.steadyTime {
		return
	}
	if readyFor < state.steadyTime+busyTime && l.isBusy() {
		return
	}
	*state = leadReturn{steadyTime: min(2*state.steadyTime, maxSteadyTime), attemptTerm: l.term}
	r.handOver(preferred)
}
