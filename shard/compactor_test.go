package shard

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
)

func TestForcedCompactionsTakeTurnsAndRest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		group, start := tasks.New(), time.Now()
		c := newCompactor(group)
		removed, remove := context.WithCancel(t.Context())
		var began [5]time.Duration
		for i, ctx := range []context.Context{t.Context(), t.Context(), removed, t.Context(), t.Context()} {
			began[i] = -1
			c.later(ctx, func() {
				began[i] = time.Since(start)
				time.Sleep(time.Second)
			})
			synctest.Wait()
		}
		remove()
		time.Sleep(50 * time.Second)
		if group.Close(); time.Since(start) != 50*time.Second {
			t.Errorf("closing waited until %v", time.Since(start))
		}
		if want := []time.Duration{0, 20 * time.Second, -1, 40 * time.Second, -1}; !slices.Equal(began[:], want) {
			t.Errorf("they began at %v, want %v", began, want)
		}
	})
}
