package gateway

import (
	"sync/atomic"

	"github.com/kvd-db/kvd/txn"
)

// maxNewWork bounds the lock-free reads that a node serves at once, and
// separately the first requests of transactions. It is several times what
// saturates a node: beyond that, more work only makes all of it slower.
const maxNewWork = 1024

// admission turns excess load away before anything is done for it. Later
// requests of an open transaction always pass, since they free its locks.
type admission struct {
	running atomic.Int64
	refused atomic.Uint64
}

var errOverloaded = txn.NotSent.Errorf("the node is overloaded: it serves at most %d new requests at once", maxNewWork)

// enter must be followed by leave, unless it fails.
func (a *admission) enter() error {
	if a.running.Add(1) > maxNewWork {
		a.leave()
		a.refused.Add(1)
		return errOverloaded
	}
	return nil
}

func (a *admission) leave() { a.running.Add(-1) }

// Refused counts the requests that were turned away as overload.
func (g *Gateway) Refused() uint64 { return g.reads.refused.Load() + g.starts.refused.Load() }
