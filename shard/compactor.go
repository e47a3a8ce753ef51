package shard

import (
	"context"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
)

// compactRest is how many times longer the compactor rests than it works.
const compactRest = 19

// compactor lets a node's shards force compactions in turn, for a bounded share
// of its time. The size of a shard says little about the cost: fresh tables span
// the whole engine, so compacting a few keys can rewrite all that lies around them.
type compactor struct {
	tasks *tasks.Group
	turn  chan struct{}
}

func newCompactor(group *tasks.Group) *compactor {
	return &compactor{tasks: group, turn: make(chan struct{}, 1)}
}

// later runs compact in the background when its turn comes, unless ctx ends first.
func (c *compactor) later(ctx context.Context, compact func()) {
	c.tasks.Go(func() {
		select {
		case c.turn <- struct{}{}:
		case <-ctx.Done():
			return
		case <-c.tasks.Context().Done():
			return
		}
		start := time.Now()
		compact()
		if tasks.Sleep(c.tasks.Context(), compactRest*time.Since(start)) {
			<-c.turn
		}
	})
}
