package gateway

import (
	"context"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/txn"
)

const (
	// layoutTimeout is how long a request waits for a split or a merge to end.
	layoutTimeout = 3 * time.Second
	layoutPause   = 20 * time.Millisecond
)

func (g *Gateway) topology() *catalog.Topology { return g.Directory.Topology() }

// retryMoved calls attempt with the latest topology, and again for as long as it fails
// with Moved. It gives up with Unavailable.
func (g *Gateway) retryMoved(ctx context.Context, attempt func(*catalog.Topology) error) error {
	var since time.Time
	t := g.topology()
	for {
		err := attempt(t)
		if err == nil || txn.CodeOf(err) != txn.Moved {
			return err
		}
		if since.IsZero() {
			since = time.Now()
		}
		stopped := ctx.Err() != nil || g.Tasks.Context().Err() != nil
		if stopped || time.Since(since) > layoutTimeout {
			return txn.Unavailable.Recode(err)
		}
		t = g.Directory.Await(ctx, t.Version, layoutPause)
	}
}

// checkNotMoving fails with Moved if the keys of a write to shard s are passing to
// another shard. A commit that was sent now would be aborted.
func checkNotMoving(t *catalog.Topology, s *catalog.Shard, w *txn.Write) error {
	moving := false
	if s.Change != nil && s.Change.Phase == catalog.Splitting {
		moving = w.Range().Overlaps(txn.Range{Start: s.Change.Key})
	} else if i := t.IndexOf(s.Keys.Start); i > 0 {
		left := &t.Shards[i-1]
		moving = left.Merging() && left.Change.Phase != catalog.Gathering
	}
	if moving {
		return errReshaping(&s.Group)
	}
	return nil
}

func errReshaping(group *catalog.Group) error {
	return txn.Moved.Errorf("%s is being split or merged", group.Name)
}
