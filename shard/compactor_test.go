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
		group := tasks.New()
		start := time.Now()
		c := newCompactor(group)
		began := slices.Repeat([]time.Duration{-1}, 4)
		for i, takes := range []time.Duration{time.Second, time.Minute, time.Second, time.Second} {
			c.later(func(context.Context) {
				began[i] = time.Since(start)
				time.Sleep(takes)
			})
			synctest.Wait()
		}
		time.Sleep(2 * time.Minute)
		group.Close()
		if time.Since(start) != 2*time.Minute {
			t.Errorf("closing waited until %v", time.Since(start))
		}
		if want := []time.Duration{0, 20 * time.Second, 110 * time.Second, -1}; !slices.Equal(began, want) {
			t.Errorf("they began at %v, want %v", began, want)
		}
	})
}
