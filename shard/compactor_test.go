package shard

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

func TestForcedCompactionsTakeTurnsAndRest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		group := tasks.New()
		start := time.Now()
		c := newCompactor(group, nil)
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

// separateSpan returns the nth of a series of spans that do not touch.
func separateSpan(n int) storage.Span {
	return storage.Span{Start: storage.Number(uint64(2 * n)), End: storage.Number(uint64(2*n + 1))}
}

func TestAClearedSpanWaitsOnlyForTheCompactionThatIsRunning(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		group := tasks.New()
		start := time.Now()
		var events []string
		compact := func(name string) {
			events = append(events, fmt.Sprint(name, " at ", time.Since(start)))
			time.Sleep(time.Second)
		}
		c := newCompactor(group, func(context.Context, storage.Span) { compact("span") })
		for range 2 {
			c.later(func(context.Context) { compact("shard") })
		}
		synctest.Wait()
		c.soon(separateSpan(0))
		time.Sleep(5 * time.Second)
		c.soon(separateSpan(1))
		time.Sleep(time.Minute)
		group.Close()
		if want := []string{"shard at 0s", "span at 1s", "span at 5s", "shard at 20s"}; !slices.Equal(events, want) {
			t.Errorf("got %q, want %q", events, want)
		}
	})
}

func TestTheCompactorsQueuesAreBoundedAndLoseNoClearedSpan(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const asked = 3 * maxQueuedCompactions
		group := tasks.New()
		var compacted []txn.Range
		c := newCompactor(group, func(_ context.Context, span storage.Span) { compacted = append(compacted, txn.Range(span)) })
		c.later(func(context.Context) { time.Sleep(time.Second) })
		synctest.Wait()
		queued := 0
		for i := range asked {
			c.soon(separateSpan(i))
			if c.later(func(context.Context) {}) {
				queued++
			}
		}
		time.Sleep(2 * time.Second)
		group.Close()
		if queued != maxQueuedCompactions || len(compacted) > maxQueuedCompactions {
			t.Errorf("%d shards and %d spans were queued", queued, len(compacted))
		}
		for i := range asked {
			if !slices.ContainsFunc(compacted, func(r txn.Range) bool { return r.Covers(txn.Range(separateSpan(i))) }) {
				t.Fatalf("span %d was not compacted", i)
			}
		}
	})
}
