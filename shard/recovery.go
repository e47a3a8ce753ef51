package shard

import (
	"context"
	"fmt"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/storage/pending"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard/internal/locks"
	"github.com/kvd-db/kvd/txn"
)

// TouchPeriod is how often a gateway vouches for its open transactions, and
// how often a shard looks for those that nobody vouches for.
const TouchPeriod = 250 * time.Millisecond

// The periods of silence after which a leader acts. Counting ticks and not
// time keeps a pause of the leader from being blamed on others.
const (
	// askTicks: a prepared transaction is in doubt, and asks its coordinator.
	askTicks = 3
	// evictTicks: an open transaction that is in somebody's way loses its locks.
	evictTicks = 5
	// expireTicks: any open transaction loses its locks.
	expireTicks = 32
)

// Lead rebuilds the locks of prepared transactions before anything is served.
// All other locks died with the previous Lead.
func (m *machine) Lead(lead *replica.Lead) error {
	l := &leader{
		config: &m.service.config, machine: m, lead: lead, shape: m.shape.Load(),
		holders: make(map[txn.ID]*holder), losses: txn.Recent[*txn.Error]{Keep: keptEnds}, over: txn.Recent[bool]{Keep: keptEnds},
		finishing: make(map[txn.ID]completion), unapplied: make(map[string]unappliedWrite),
		lockWaits: make(map[*time.Time]struct{}),
	}
	l.cache = cache{values: make(map[string]txn.Value), limit: m.service.cacheShare()}
	l.locks = locks.NewTable(l.released)
	l.locks.Charge(l.config.LockBudget)
	// Deferred, because recovery uses the table without mu.
	defer func() { context.AfterFunc(lead.Context(), l.refund) }()
	// A frozen shard must not finish what it is about to hand over.
	if l.shape.serves() {
		if err := pending.Each(m.db, m.group, l.recover); err != nil {
			return err
		}
	}
	if err := l.discardOrphans(); err != nil {
		return err
	}
	lead.SetBusy(l.busy)
	m.service.leaders.Add(lead, l)
	l.config.Tasks.Every(lead.Context(), TouchPeriod, l.reap)
	l.config.Tasks.Every(lead.Context(), l.config.Policy.Period, l.advance)
	return nil
}

func (l *leader) recover(in *intent) error {
	l.hit(failpoint.ShardBeforeRecover, in.ID)
	h := &holder{
		Holder: locks.Holder{Age: txn.Age{ID: in.ID}, Phase: locks.Pinned, Timestamp: in.Timestamp},
		token:  in.Token, intent: in, silence: askTicks,
	}
	l.holders[in.ID] = h
	err := l.machine.eachChunk(in, func(writes []txn.Write) error {
		for _, w := range writes {
			if !l.locks.Acquire(&h.Holder, w.Lock()) {
				return fmt.Errorf("prepared transaction %s overlaps another", in.ID)
			}
		}
		return nil
	})
	l.hit(failpoint.ShardAfterRecover, in.ID)
	return err
}

// discardOrphans drops the chunks that earlier Leads staged and never prepared.
func (l *leader) discardOrphans() error {
	m := l.machine
	owned := make(map[txn.Token]bool)
	for _, h := range l.holders {
		owned[h.token] = true
	}
	m.written.forget(func(token txn.Token) bool { return !owned[token] })
	all := storage.KindSpan(m.group, storage.Staged)
	return storage.Iterate(m.db, all, func(it *pebble.Iterator) error {
		for ok := it.First(); ok; {
			suffix := it.Key()[len(all.Start):]
			token := txn.Token{Lead: storage.ParseNumber[uint64](suffix), Serial: storage.ParseNumber[uint64](suffix[8:])}
			if !owned[token] {
				l.propose(command{Discard: &token}, replica.Lazy, nil)
			}
			ok = it.SeekGE(m.stagedSpan(token).End)
		}
		return nil
	})
}

func (l *leader) busy() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.holders) > 0
}

func (l *leader) touch(_ context.Context, req *TouchRequest) (*rpc.Empty, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, id := range req.IDs {
		if h := l.holders[id]; h != nil && h.Phase != locks.Pinned {
			h.silence = 0
		}
	}
	return nil, nil
}

// reap deals with the transactions that have been left to themselves.
func (l *leader) reap() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cache.limit = l.machine.service.cacheShare()
	for _, h := range l.holders {
		h.silence++
		switch {
		case h.prepared() && h.silence >= askTicks && !h.asking:
			h.asking = l.config.Tasks.Go(func() { l.ask(h) })
		case h.Phase == locks.Pinned:
		case h.silence >= expireTicks || h.silence >= evictTicks && h.Contended():
			l.locks.Release(&h.Holder, txn.Aborted.Errorf("its node stopped answering, so its locks were freed").Because(txn.CauseExpired, nil))
		}
	}
}
