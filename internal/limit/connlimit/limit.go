// Package connlimit bounds the connections of a port. When the port is full, a
// new connection takes the place of one that is of no use, so that idle clients
// cannot shut out a peer, a health check or a commit.
package connlimit

import (
	"context"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
)

// State says whether a connection may be evicted. Those in a lower state go first.
type State int

// The states.
const (
	// Idle connections have no request under way.
	Idle State = iota
	// Surplus connections serve a request that was admitted beyond a limit.
	Surplus
	// Busy connections are never evicted.
	Busy
)

// grace is how long a connection must have been in its state to be evicted. It
// lets a new one send its request, and a request that does not wait finish.
var grace = [Busy]time.Duration{Idle: 250 * time.Millisecond, Surplus: time.Second}

// retryPeriod is how often a full port looks for a connection to evict.
const retryPeriod = 50 * time.Millisecond

// Limit is a number of slots.
type Limit struct {
	size  int
	freed chan struct{}

	mu    sync.Mutex
	slots map[*Slot]struct{}
}

// Slot is the place of one connection.
type Slot struct {
	limit *Limit

	// These are under the limit's mutex.
	state State
	since time.Time
	evict func()
}

// New returns a limit of size slots.
func New(size int) *Limit {
	return &Limit{size: size, freed: make(chan struct{}, 1), slots: make(map[*Slot]struct{})}
}

// Acquire waits for a slot, which starts as Busy. It returns nil if ctx ends
// first. Only one goroutine may call it at a time.
func (l *Limit) Acquire(ctx context.Context) *Slot {
	for {
		slot, evict := l.tryAcquire()
		if slot != nil {
			return slot
		}
		if evict != nil {
			evict()
		}
		select {
		case <-l.freed:
		case <-time.After(retryPeriod):
		case <-ctx.Done():
			return nil
		}
	}
}

// tryAcquire returns a free slot, or else the function that will free one, if any.
func (l *Limit) tryAcquire() (*Slot, func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.slots) < l.size {
		slot := &Slot{limit: l, state: Busy}
		l.slots[slot] = struct{}{}
		return slot, nil
	}
	select {
	case <-l.freed: // The slot that this signal announced has been taken again.
	default:
	}
	var victim *Slot
	now := time.Now()
	for s := range l.slots {
		if s.state == Busy || now.Sub(s.since) < grace[s.state] {
			continue
		}
		if victim == nil || s.goesBefore(victim) {
			victim = s
		}
	}
	if victim == nil {
		return nil, nil
	}
	victim.state = Busy
	return nil, victim.evict
}

// goesBefore reports whether s is to be evicted sooner than other.
func (s *Slot) goesBefore(other *Slot) bool {
	if s.state != other.state {
		return s.state < other.state
	}
	return s.since.Before(other.since)
}

// Set changes the slot's state. Unless the state is Busy, the limit may call evict,
// which must lead to Release.
func (s *Slot) Set(state State, evict func()) {
	s.limit.mu.Lock()
	defer s.limit.mu.Unlock()
	s.state = state
	s.since = time.Now()
	s.evict = evict
}

// Release frees the slot. It may be called more than once.
func (s *Slot) Release() {
	s.limit.mu.Lock()
	defer s.limit.mu.Unlock()
	delete(s.limit.slots, s)
	tasks.Signal(s.limit.freed)
}
