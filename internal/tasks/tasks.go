// Package tasks gives goroutines an owner that stops them and waits for them. It
// also has the waits that a context can end: Sleep, and Mutex.
package tasks

import (
	"context"
	"sync"
	"time"
)

// maxIdle bounds the goroutines kept for reuse. Reuse matters because growing
// a fresh stack costs more than serving a small request does.
const maxIdle = 2048

// Group owns goroutines.
type Group struct {
	ctx    context.Context
	cancel context.CancelFunc
	wg     sync.WaitGroup

	mu     sync.Mutex
	closed bool
	idle   []chan func()
}

// New returns a group that runs until Close.
func New() *Group {
	g := &Group{}
	g.ctx, g.cancel = context.WithCancel(context.Background())
	return g
}

// Context ends when the group is closed.
func (g *Group) Context() context.Context { return g.ctx }

// Go runs fn in the background, unless the group is closed.
func (g *Group) Go(fn func()) (started bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed {
		return false
	}
	if n := len(g.idle); n > 0 {
		g.idle[n-1] <- fn
		g.idle = g.idle[:n-1]
	} else {
		g.wg.Go(func() { g.work(fn) })
	}
	return true
}

// work runs fn, and then each function that Go hands to this goroutine while it is idle.
func (g *Group) work(fn func()) {
	next := make(chan func(), 1)
	for fn != nil {
		fn()
		g.mu.Lock()
		if g.closed || len(g.idle) >= maxIdle {
			g.mu.Unlock()
			return
		}
		g.idle = append(g.idle, next)
		g.mu.Unlock()
		fn = <-next // nil once the group is closed
	}
}

// Each runs fn(0) to fn(n-1) in parallel, waits for all of them, and returns
// the error of the lowest index that failed.
func (g *Group) Each(n int, fn func(i int) error) error {
	if n == 1 {
		return fn(0)
	}
	errs := make([]error, n)
	var wg sync.WaitGroup
	wg.Add(n)
	for i := range n {
		run := func() {
			defer wg.Done()
			errs[i] = fn(i)
		}
		// The last call runs on this goroutine, and so do all if the group is closed.
		started := i < n-1 && g.Go(run)
		if !started {
			run()
		}
	}
	wg.Wait()
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}

// Every calls fn in the background, a period apart, until ctx or the group ends.
func (g *Group) Every(ctx context.Context, period time.Duration, fn func()) {
	g.Go(func() {
		ticker := time.NewTicker(period)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				fn()
			case <-ctx.Done():
				return
			case <-g.ctx.Done():
				return
			}
		}
	})
}

// Close cancels the group's context and waits for its goroutines.
func (g *Group) Close() {
	g.cancel()
	g.mu.Lock()
	g.closed = true
	for _, next := range g.idle {
		close(next)
	}
	g.idle = nil
	g.mu.Unlock()
	g.wg.Wait()
}

// Sleep waits for d, and reports whether ctx is still live.
func Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}

// Signal wakes the receiver of a channel with a buffer of one, without waiting.
func Signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
