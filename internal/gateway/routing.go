package gateway

import (
	"context"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/txn"
)

const (
	// layoutPatience is how long a request waits for a split or a merge to end.
	layoutPatience = 3 * time.Second
	layoutPause    = 20 * time.Millisecond
)

func (g *Gateway) topology() *catalog.Topology { return g.Directory.Topology() }

// routed repeats attempt, with the latest topology, while that fails with Moved.
func (g *Gateway) routed(ctx context.Context, attempt func(*catalog.Topology) error) error {
	var since time.Time
	for t := g.topology(); ; t = g.Directory.Await(ctx, t.Version, layoutPause) {
		err := attempt(t)
		if err == nil || txn.CodeOf(err) != txn.Moved {
			return err
		}
		if since.IsZero() {
			since = time.Now()
		}
		if ctx.Err() != nil || g.Tasks.Context().Err() != nil || time.Since(since) > layoutPatience {
			return txn.Unavailable.Recode(err)
		}
	}
}

// steady fails with Moved if a write's keys are just changing hands, which would
// abort a commit that was sent now.
func steady(t *catalog.Topology, s *catalog.Shard, w *txn.Write) error {
	if own := s.Change; own != nil && own.Phase == catalog.Splitting {
		if !w.Range().Overlaps(txn.Range{Start: own.Key}) {
			return nil
		}
	} else if i := t.IndexOf(s.Keys.Start); i == 0 || !t.Shards[i-1].Merging() || t.Shards[i-1].Change.Phase == catalog.Gathering {
		return nil
	}
	return txn.Moved.Errorf("%s is being split or merged", s.Name)
}
