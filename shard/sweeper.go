package shard

import (
	"context"
	"math"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/storage/mvcc"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/txn"
)

// The leader logs a horizon, and each replica sweeps below it at its own pace.

// sweepRest is how many times longer a sweep rests than it works.
const sweepRest = 9

const (
	// minCompactBytes is the least that is worth a compaction, which flushes the engine.
	minCompactBytes = 64 << 10
	// A shard is compacted once one part in so many of it is dead. The busy share
	// applies while versions are still dying, since such a shard would otherwise pay
	// for compactions again and again.
	busyDeadShare = 2
	idleDeadShare = 8
)

// unknownWrites is machine.unswept after a load, when any version may be there.
const unknownWrites = math.MaxInt64

// advance logs what the shard may now forget. After a failure, the next period tries again.
func (l *leader) advance() {
	ctx := l.lead.Context()
	retention, err := l.config.Policy.Current(ctx)
	if err != nil {
		return
	}
	entry := l.propose(command{Collect: &collect{Horizon: retention.Horizon, Floor: retention.Floor}}, replica.Lazy, nil)
	_, _ = entry.Wait(ctx)
}

// noteWrite raises m.unswept to at.
func (m *machine) noteWrite(at txn.Timestamp) {
	for {
		old := m.unswept.Load()
		if old >= int64(at) || m.unswept.CompareAndSwap(old, int64(at)) {
			return
		}
	}
}

// sweeper deletes one replica's dead versions.
type sweeper struct {
	machine *machine
	// betweenInstalls runs a function while the replica is installing no snapshot.
	betweenInstalls func(context.Context, func() error) error
	swept           txn.Timestamp // the horizon of the last full pass
	// newest is at or above every version that the last pass had to keep.
	newest txn.Timestamp
	// dead is the bytes deleted that no compaction has reclaimed. A restart forgets
	// them, and leaves them to Pebble's own compactions.
	dead       atomic.Uint64
	compacting atomic.Bool // a compaction has been asked for, and has not ended
}

// pass sweeps the shard once, unless nothing can have died since the last time.
func (s *sweeper) pass(ctx context.Context) error {
	m := s.machine
	// Only a horizon that has reached the engine may be used: if a crash took it
	// back, reads below it would find holes.
	horizon, err := storage.ReadNumber[txn.Timestamp](m.db, m.horizonKey())
	if err != nil || horizon <= s.swept {
		return err
	}
	written := txn.Timestamp(m.unswept.Swap(0))
	if written == unknownWrites {
		written = m.service.config.Now().Add(time.Minute)
	}
	s.newest = max(s.newest, written)
	if written == 0 && s.newest <= s.swept {
		return s.compact(idleDeadShare)
	}

	share := uint64(idleDeadShare)
	var rest txn.Range
	for {
		start := time.Now()
		step, err := s.step(ctx, rest, horizon)
		if step.Bytes > 0 {
			s.dead.Add(step.Bytes)
			share = busyDeadShare
		}
		if err != nil {
			m.noteWrite(s.newest) // The next pass starts again.
			return err
		}
		if !step.More {
			break
		}
		if !tasks.Sleep(ctx, sweepRest*time.Since(start)) {
			m.noteWrite(s.newest)
			return nil
		}
		rest = step.Rest
	}
	s.swept = horizon
	return s.compact(share)
}

// step sweeps a bounded number of versions from the start of rest, among the keys
// that the replica serves now.
func (s *sweeper) step(ctx context.Context, rest txn.Range, horizon txn.Timestamp) (mvcc.Swept, error) {
	m := s.machine
	var swept mvcc.Swept
	sweep := func() error {
		// A shard that gets these keys later gets at least this horizon too.
		d, err := readDescriptor(m.db, m.group)
		if err != nil {
			return err
		}
		keys := rest.Intersect(d.Keys)
		if !d.serves() || keys.Empty() {
			return nil
		}
		swept, err = mvcc.Sweep(m.db, keys, horizon)
		return err
	}
	err := m.service.exclusively(ctx, func() error { return s.betweenInstalls(ctx, sweep) })
	return swept, err
}

// compact has the shard rewritten if one part in share of it is dead. Without further
// writes Pebble would not, and the shard would keep its disk space and never look
// small enough to merge.
func (s *sweeper) compact(share uint64) error {
	if s.compacting.Load() || s.dead.Load() < minCompactBytes {
		return nil
	}
	m := s.machine
	span := mvcc.Span(m.shape.Load().Keys)
	size, err := m.db.EstimateDiskUsage(span.Start, span.End)
	if err != nil || s.dead.Load() < size/share {
		return err
	}
	s.compacting.Store(true)
	queued := m.service.compactor.later(func(ctx context.Context) {
		defer s.compacting.Store(false)
		dead := s.dead.Swap(0)
		if err := m.db.Compact(ctx, span.Start, span.End, false); err != nil && ctx.Err() == nil {
			s.dead.Add(dead)
			m.service.config.Logger.Warn("could not compact a shard", "group", m.group, "error", err)
		}
	})
	if !queued {
		s.compacting.Store(false) // A later pass asks again.
	}
	return nil
}
