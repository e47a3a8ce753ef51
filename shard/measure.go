package shard

import (
	"context"
	"time"

	"github.com/kvd-db/kvd/shard/internal/locks"
	"github.com/kvd-db/kvd/txn"
)

// Backlog is a set of prepared transactions, each counted once for each shard.
type Backlog struct {
	Count int
	// Oldest is the lowest of their timestamps, or zero if there are none.
	Oldest txn.Timestamp
}

func (b *Backlog) add(at txn.Timestamp) {
	if b.Count++; b.Count == 1 || at < b.Oldest {
		b.Oldest = at
	}
}

// Backlogs returns the prepared transactions of the given groups that this node
// leads: those that wait for their coordinator, and those held for their caller.
func (s *Service) Backlogs(groups []txn.GroupID) (inDoubt, held Backlog) {
	for _, group := range groups {
		l, err := s.leaders.Get(group)
		if err != nil {
			continue
		}
		l.mu.Lock()
		for _, h := range l.holders {
			switch {
			case h.doubt == awaitsCaller:
				held.add(h.intent.Timestamp)
			case h.prepared() && h.doubt != committing:
				inDoubt.add(h.intent.Timestamp)
			}
		}
		l.mu.Unlock()
	}
	return inDoubt, held
}

// LongestLockWait returns how long the oldest request has waited that is still
// queued for a lock, in the given groups that this node leads.
func (s *Service) LongestLockWait(groups []txn.GroupID) (longest time.Duration) {
	for _, group := range groups {
		l, err := s.leaders.Get(group)
		if err != nil {
			continue
		}
		l.mu.Lock()
		for start := range l.lockWaits {
			longest = max(longest, time.Since(*start))
		}
		l.mu.Unlock()
	}
	return longest
}

// awaitLock is await, timed, for a holder that is queued for a lock.
func (l *leader) awaitLock(ctx context.Context, h *locks.Holder) error {
	start := time.Now()
	l.lockWaits[&start] = struct{}{}
	err := l.await(ctx, h)
	delete(l.lockWaits, &start)
	if l.config.LockWaited != nil {
		l.config.LockWaited(time.Since(start))
	}
	return err
}
