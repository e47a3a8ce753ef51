package shard

import (
	"context"
	"fmt"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/storage/pending"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/txn"
)

// Lead rebuilds the locks of prepared transactions before anything is served.
// All other locks died with the previous Lead.
func (m *machine) Lead(lead *replica.Lead) error {
	l := newLeader(m, lead)
	// Recovery uses the lock table without mu, so the refund must not start before it ends.
	defer func() { context.AfterFunc(lead.Context(), l.refundLocks) }()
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

// recover takes the locks of a prepared transaction. Nobody else has the leader yet,
// so it needs no mutex.
func (l *leader) recover(in *intent) error {
	l.hit(failpoint.ShardBeforeRecover, in.ID)
	h := recoveredHolder(in)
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

// busy reports whether moving the leadership now would abort a transaction.
func (l *leader) busy() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.holders) > 0
}
