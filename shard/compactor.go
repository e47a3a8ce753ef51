package shard

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

const (
	// compactRest is how many times longer the compactor rests than it works.
	compactRest = 19
	// maxCompactRest keeps one slow turn from holding up a disk that needs the space.
	maxCompactRest = 30 * time.Second
	// maxQueuedCompactions bounds each of the compactor's two queues.
	maxQueuedCompactions = 256
)

// compactor runs every compaction that a node forces on its versions, one at a time.
// There are two kinds:
//
//   - A shard that has many dead versions takes its turn, and the compactor rests
//     after each such turn. The size of a shard says little about the cost: fresh
//     tables span the whole engine, so compacting a few keys can rewrite all that
//     lies around them.
//   - A span whose keys have moved away goes ahead of those shards, even during a
//     rest. The move may have been made to free the disk.
type compactor struct {
	compactCleared func(context.Context, storage.Span)
	turns          chan func(context.Context)
	wake           chan struct{} // signals an addition to cleared

	mu      sync.Mutex
	cleared txn.RangeSet // of engine keys
}

// newCompactor starts a compactor that runs until the group is closed.
func newCompactor(group *tasks.Group, compactCleared func(context.Context, storage.Span)) *compactor {
	c := &compactor{
		compactCleared: compactCleared,
		turns:          make(chan func(context.Context), maxQueuedCompactions),
		wake:           make(chan struct{}, 1),
	}
	group.Go(func() { c.run(group.Context()) })
	return c
}

// later queues compact for its turn, unless the queue is full. The turn comes even if
// the replica that asked has stopped, since its keys may have passed to another.
func (c *compactor) later(compact func(context.Context)) (queued bool) {
	select {
	case c.turns <- compact:
		return true
	default:
		return false
	}
}

// soon queues a span whose versions have all been deleted. Nobody would ask for the span
// again, so a full queue does not drop it, but becomes one span that covers all of them.
func (c *compactor) soon(span storage.Span) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.cleared.Add(txn.Range(span))
	if c.cleared.Len() > maxQueuedCompactions {
		spans := slices.Collect(c.cleared.All())
		c.cleared.Add(spans[0].Hull(spans[len(spans)-1]))
	}
	tasks.Signal(c.wake)
}

func (c *compactor) takeCleared() txn.RangeSet {
	c.mu.Lock()
	defer c.mu.Unlock()
	cleared := c.cleared
	c.cleared = txn.RangeSet{}
	return cleared
}

func (c *compactor) run(ctx context.Context) {
	turns := c.turns // nil during a rest
	var rested <-chan time.Time
	for ctx.Err() == nil {
		if cleared := c.takeCleared(); cleared.Len() > 0 {
			for span := range cleared.All() {
				c.compactCleared(ctx, storage.Span(span))
			}
			continue
		}
		select {
		case compact := <-turns:
			start := time.Now()
			compact(ctx)
			turns = nil
			rested = time.After(min(compactRest*time.Since(start), maxCompactRest))
		case <-rested:
			turns = c.turns
		case <-c.wake:
		case <-ctx.Done():
		}
	}
}

// compactCleared gets back the space of a span that Tidy has deleted. Pebble drops the
// tables that a flushed deletion covers whole, and the compaction rewrites the others.
// After a failure, Pebble's own compactions get there in time.
func (s *Service) compactCleared(ctx context.Context, span storage.Span) {
	if ctx.Err() == nil {
		_ = s.config.DB.Compact(ctx, span.Start, span.End, false)
	}
}
