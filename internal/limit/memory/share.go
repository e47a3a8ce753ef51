package memory

import (
	"context"
	"sync/atomic"
)

// Share is the part of a pool that one call holds. It is safe for concurrent
// use. Release and Detach accept a nil Share, which holds nothing.
type Share struct {
	pool *Pool
	// touched says that the share has tried to grow. Most calls never count a byte, and
	// so Release need not take the pool's mutex for them.
	touched, released atomic.Bool

	// These are under the pool's mutex.
	bytes  int
	waiter *waiter
}

// TryGrow adds bytes to the share, unless it would have to wait.
func (s *Share) TryGrow(bytes int) bool {
	s.pool.mu.Lock()
	defer s.pool.mu.Unlock()
	return s.tryGrow(bytes)
}

func (s *Share) tryGrow(bytes int) bool {
	s.touched.Store(true)
	if s.released.Load() {
		return true // A part of the call has outlived the call, so its result will be dropped.
	}
	p := s.pool
	behindOthers := p.overdrawn != s && p.queues[queueFor(s, bytes)].Len() > 0
	return s.waiter == nil && !behindOthers && p.take(s, bytes)
}

// Grow adds bytes to the share, and waits for them if it must.
func (s *Share) Grow(ctx context.Context, bytes int) error {
	p := s.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	// The parts of a call queue one at a time, as the first grant changes its queue.
	for s.waiter != nil {
		done := s.waiter.done
		p.mu.Unlock()
		<-done
		p.mu.Lock()
	}
	if s.tryGrow(bytes) {
		return nil
	}
	w := p.enqueue(s, bytes)
	if w == nil || !p.await(ctx, w) {
		return p.errFull
	}
	return nil
}

// ShrinkTo gives back what the share holds beyond bytes.
func (s *Share) ShrinkTo(bytes int) {
	s.pool.mu.Lock()
	defer s.pool.mu.Unlock()
	s.pool.giveBack(s, max(s.bytes-bytes, 0))
}

// Detach moves what s holds to a new share, or returns nil if s holds nothing.
// A stream does so with each message, and goes on using s.
func (s *Share) Detach() *Share {
	if s == nil || !s.touched.Load() {
		return nil
	}
	p := s.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	if s.bytes == 0 {
		return nil
	}
	detached := &Share{pool: p, bytes: s.bytes}
	detached.touched.Store(true)
	s.bytes = 0
	if p.overdrawn == s {
		p.overdrawn = detached
	}
	return detached
}

// Release gives everything back, for good. It may be called more than once.
func (s *Share) Release() {
	if s == nil {
		return
	}
	s.released.Store(true)
	if !s.touched.Load() {
		return
	}
	s.pool.mu.Lock()
	defer s.pool.mu.Unlock()
	if s.waiter != nil {
		s.pool.dequeue(s.waiter)
	}
	s.pool.giveBack(s, s.bytes)
}
