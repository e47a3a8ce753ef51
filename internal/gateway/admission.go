package gateway

import (
	"sync"
	"sync/atomic"

	"github.com/kvd-db/kvd/txn"
)

const (
	// maxNewWork bounds the lock-free reads that a node is busy with, and
	// separately the first requests of transactions. It is several times what
	// saturates a node: beyond that, more work only makes all of it slower.
	maxNewWork = 1024
	// A request that outlasts busyTicks is waiting, for a lock or a leader. It
	// then counts only towards maxWaiting, so that one blocked key or shard does
	// not shut out the others.
	busyTicks  = 4
	maxWaiting = 32 * maxNewWork
)

// admission turns excess load away before anything is done for it. Later
// requests of an open transaction always pass, since they free its locks.
type admission struct {
	refused atomic.Uint64

	mu      sync.Mutex
	now     admissionTick
	busy    [busyTicks]int // by the tick that they entered in
	running int
}

type admissionTick uint64

var errOverloaded = txn.NotSent.Errorf("the node is overloaded: it works on at most %d new requests at once", maxNewWork)

// enter admits a request, or fails. The caller must pass the result to leave.
func (a *admission) enter() (admissionTick, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	busy := 0
	for _, n := range a.busy {
		busy += n
	}
	if busy >= maxNewWork || a.running >= maxWaiting {
		a.refused.Add(1)
		return 0, errOverloaded
	}
	a.running++
	a.busy[a.now%busyTicks]++
	return a.now, nil
}

func (a *admission) leave(entered admissionTick) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.running--
	if a.now-entered < busyTicks {
		a.busy[entered%busyTicks]--
	}
}

func (a *admission) tick() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.now++
	a.busy[a.now%busyTicks] = 0
}
