package shard

import (
	"testing"

	"github.com/kvd-db/kvd/txn"
)

func TestLoggedWritesKeepTheirLocksUntilTheyAreDecided(t *testing.T) {
	for _, logged := range []holderState{stateProposed, statePrepared, stateBlocked, stateAwaitsCaller, stateApplying} {
		if !logged.canBecome(stateDecided) {
			t.Errorf("state %d cannot be decided", logged)
		}
		for _, next := range []holderState{stateOpen, stateSealed, statePinned, stateReleased} {
			if logged.canBecome(next) {
				t.Errorf("state %d can become %d, in which its locks may be lost", logged, next)
			}
		}
	}
}

func TestAHolderThatAwaitsItsCallerAsksRarelyAndIsNeverBlocked(t *testing.T) {
	h := recoveredHolder(&intent{ID: txn.ID{1}, Coordinator: 1})
	for i, round := range []struct {
		ticks        int
		answer, want holderState
	}{
		{1, stateBlocked, stateBlocked},
		{1, statePrepared, statePrepared},
		{1, stateAwaitsCaller, stateAwaitsCaller},
		{awaitsCallerTicks, stateBlocked, stateAwaitsCaller},
	} {
		for tick := 1; tick <= round.ticks; tick++ {
			h.tick()
			if asks := h.startAsking(); asks != (tick == round.ticks) {
				t.Fatalf("round %d: at tick %d, asking is %t", i, tick, asks)
			}
		}
		if h.startAsking() {
			t.Fatalf("round %d: it asks twice at once", i)
		}
		h.learn(round.answer)
		if h.state != round.want {
			t.Fatalf("round %d: the state is %d, want %d", i, h.state, round.want)
		}
	}
}
