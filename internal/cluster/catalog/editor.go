package catalog

import (
	"context"
	"time"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/txn"
)

// Editor changes the topology, for as long as one Lead of the catalog lasts.
type Editor struct {
	Lead    *replica.Lead
	publish func(*Topology)
	// editing is held from reading a version until the next one is applied.
	editing tasks.Mutex
	// applied has only the versions of this Lead. The node's own directory can hear of
	// later ones, if this leader has been deposed and does not know it yet.
	applied *Directory
}

func newEditor(lead *replica.Lead, current *Topology, publish func(*Topology)) *Editor {
	e := &Editor{Lead: lead, publish: publish, editing: tasks.NewMutex(), applied: NewDirectory(func(*Topology) {})}
	e.applied.Adopt(current)
	return e
}

// Topology returns the latest version that this leader has applied.
func (e *Editor) Topology() *Topology { return e.applied.Topology() }

// Await waits up to timeout for this leader to apply a version after seen.
func (e *Editor) Await(ctx context.Context, seen txn.Version, timeout time.Duration) {
	e.applied.Await(ctx, seen, timeout)
}

// Edit gives edit a copy of the topology with the next version. It logs and publishes
// that copy if edit reports a change and no error, and otherwise drops it.
func (e *Editor) Edit(edit func(next *Topology) (changed bool, err error)) error {
	if err := e.editing.LockContext(e.Lead.Context()); err != nil {
		return e.Lead.Err()
	}
	defer e.editing.Unlock()

	next := e.Topology().Next()
	changed, err := edit(next)
	if err != nil || !changed {
		return err
	}
	if err := next.Check(); err != nil {
		return err
	}
	entry := e.Lead.Propose(codec.Encode(&command{Topology: next.Encode()}), replica.Prompt, nil)
	if _, err := entry.Wait(e.Lead.Context()); err != nil {
		return e.Lead.Err()
	}
	e.applied.Adopt(next)
	e.publish(next)
	return nil
}
