package shard

import (
	"context"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
)

const (
	// compactRest is how many times longer the compactor rests than it works.
	compactRest = 19
	// maxCompactRest keeps one slow turn from holding up a disk that needs the space.
	maxCompactRest = 30 * time.Second
)

// compactor lets a node's shards force compactions in turn, with rests in
// between. The size of a shard says little about the cost: fresh tables span
// the whole engine, so compacting a few keys can rewrite all that lies around them.
type compactor struct {
	tasks *tasks.Group
	turn  chan struct{}
}

func newCompactor(group *tasks.Group) *compactor {
	return &compactor{tasks: group, turn: make(chan struct{}, 1)}
}

// later runs compact in the background when its turn comes, unless the node stops
// first. It outlives the replica that asked, whose keys may pass to another.
func (c *compactor) later(compact func(context.Context)) {
	c.tasks.Go(func() {
		ctx := c.tasks.Context()
		select {
		case c.turn <- struct{}{}:
		case <-ctx.Done():
			return
		}
		start := time.Now()
		compact(ctx)
		if tasks.Sleep(ctx, min(compactRest*time.Since(start), maxCompactRest)) {
			<-c.turn
		}
	})
}
