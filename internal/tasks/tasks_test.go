package tasks

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestCloseCancelsWaitsAndRefuses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := New()
		var finished atomic.Int64
		for range 2 * maxIdle {
			g.Go(func() { time.Sleep(time.Second) })
		}
		time.Sleep(2 * time.Second)
		synctest.Wait()
		if len(g.idle) != maxIdle {
			t.Errorf("%d goroutines are idle, want %d", len(g.idle), maxIdle)
		}
		for range 10 {
			g.Go(func() {
				<-g.Context().Done()
				time.Sleep(time.Second)
				finished.Add(1)
			})
		}
		g.Close()
		if finished.Load() != 10 {
			t.Errorf("Close returned after %d of 10 tasks", finished.Load())
		}
		if g.Go(func() {}) {
			t.Error("a closed group started a task")
		}
	})
}

func TestEachRunsAllAndReturnsTheLowestError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, errs := New(), []error{nil, errors.New("first"), errors.New("second")}
		// The second round finds the group closed, and runs in turn.
		for _, want := range []time.Duration{3 * time.Second, 6 * time.Second} {
			start := time.Now()
			err := g.Each(3, func(i int) error {
				time.Sleep(time.Duration(3-i) * time.Second)
				return errs[i]
			})
			if !errors.Is(err, errs[1]) || time.Since(start) != want {
				t.Errorf("got %v after %v, want the first error after %v", err, time.Since(start), want)
			}
			g.Close()
		}
	})
}

func TestEveryAndSleepEndWithTheirContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := New()
		defer g.Close()
		ctx, cancel := context.WithTimeout(t.Context(), 3500*time.Millisecond)
		defer cancel()
		var calls atomic.Int64
		g.Every(ctx, time.Second, func() { calls.Add(1) })
		if !Sleep(ctx, time.Second) || Sleep(ctx, time.Hour) {
			t.Error("Sleep misreported its context")
		}
		time.Sleep(time.Minute)
		if calls.Load() != 3 {
			t.Errorf("%d calls, want 3", calls.Load())
		}
	})
}
