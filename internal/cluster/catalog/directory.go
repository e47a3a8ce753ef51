package catalog

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/txn"
)

// Directory holds the latest topology that a node has heard of. Every version
// in circulation has been committed, so it may come from any node.
type Directory struct {
	// prepare readies the node for a version, before any reader can see that version.
	prepare func(*Topology)
	current atomic.Pointer[watchedTopology]
	mu      sync.Mutex // held to replace current
}

type watchedTopology struct {
	topology *Topology
	outdated chan struct{}
}

// NewDirectory returns a directory that has no topology until Adopt.
func NewDirectory(prepare func(*Topology)) *Directory { return &Directory{prepare: prepare} }

// Topology returns the latest version.
func (d *Directory) Topology() *Topology { return d.current.Load().topology }

// Watch returns the latest version, and a channel that is closed when there is a later one.
func (d *Directory) Watch() (*Topology, <-chan struct{}) {
	e := d.current.Load()
	return e.topology, e.outdated
}

// Adopt takes t, if it is a later version of the same cluster's topology.
func (d *Directory) Adopt(t *Topology) {
	d.mu.Lock()
	defer d.mu.Unlock()
	old := d.current.Load()
	if old != nil && (t.Cluster != old.topology.Cluster || t.Version <= old.topology.Version) {
		return
	}
	d.prepare(t)
	d.current.Store(&watchedTopology{t, make(chan struct{})})
	if old != nil {
		close(old.outdated)
	}
}

// Await waits up to timeout for a version after seen, and returns the latest.
func (d *Directory) Await(ctx context.Context, seen txn.Version, timeout time.Duration) *Topology {
	if t, outdated := d.Watch(); t.Version <= seen {
		timer := time.NewTimer(timeout)
		defer timer.Stop()
		select {
		case <-outdated:
		case <-timer.C:
		case <-ctx.Done():
		}
	}
	return d.Topology()
}
