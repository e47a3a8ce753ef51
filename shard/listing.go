package shard

import (
	"cmp"
	"maps"
	"slices"

	"github.com/kvd-db/kvd/internal/storage/pending"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/shard/internal/locks"
	"github.com/kvd-db/kvd/txn"
)

// List describes the transactions on a shard. A replica that does not lead
// knows only the votes on its disk, which are what outlasts a lost majority.
func (s *Service) List(group txn.GroupID) (list wire.TransactionsReply, err error) {
	if l, err := s.leaders.Get(group); err == nil {
		return l.list(), nil
	}
	m := &machine{db: s.config.DB, group: group}
	err = pending.Each(m.db, m.group, func(in *intent) error {
		if list.Truncated = len(list.Transactions) == wire.MaxListed; list.Truncated {
			return nil
		}
		holding := wire.Holding{Shard: group, State: wire.TxnInDoubt}
		err := m.eachChunk(in, func(writes []txn.Write) error {
			holding.Locks += len(writes)
			for _, w := range writes[:min(len(writes), wire.MaxSample-len(holding.Sample))] {
				holding.Sample = append(holding.Sample, wire.ListLock(w.Lock()))
			}
			return nil
		})
		list.Transactions = append(list.Transactions, wire.TxnStatus{ID: in.ID, State: holding.State, Holdings: []wire.Holding{holding}})
		return err
	})
	return list, err
}

func (l *leader) list() (list wire.TransactionsReply) {
	l.mu.Lock()
	defer l.mu.Unlock()
	holders := slices.Collect(maps.Values(l.holders))
	if list.Truncated = len(holders) > wire.MaxListed; list.Truncated {
		// Whoever is waited for is older than its waiter, or pinned.
		quiet := func(h *holder) int {
			if h.Phase == locks.Pinned || h.Waiting() || h.Contended() {
				return 0
			}
			return 1
		}
		slices.SortFunc(holders, func(a, b *holder) int { return cmp.Or(quiet(a)-quiet(b), a.Age.Compare(b.Age)) })
		holders = holders[:wire.MaxListed]
	}
	blocking := make(map[txn.ID]bool)
	for _, h := range holders {
		holding := l.holding(h)
		for _, id := range holding.Blockers {
			blocking[id] = true
		}
		list.Transactions = append(list.Transactions, wire.TxnStatus{ID: h.Age.ID, State: holding.State, Holdings: []wire.Holding{holding}})
	}
	for i, t := range list.Transactions {
		list.Transactions[i].Blocking = blocking[t.ID]
	}
	return list
}

func (l *leader) holding(h *holder) wire.Holding {
	count, first := h.Sample(wire.MaxSample)
	holding := wire.Holding{Shard: l.lead.Group(), State: h.state(), Locks: count}
	for _, lock := range first {
		holding.Sample = append(holding.Sample, wire.ListLock(lock))
	}
	if h.Waiting() {
		want, blockers := l.locks.Blockers(&h.Holder, wire.MaxSample)
		holding.Wants, holding.Blockers = new(wire.ListLock(want)), blockers
	}
	return holding
}

func (h *holder) state() wire.TxnState {
	switch {
	case h.doubt == awaitsCaller:
		return wire.TxnPrepared
	case h.doubt == blocked:
		return wire.TxnBlocked
	case h.doubt == unasked && h.prepared() && h.silence >= askTicks:
		return wire.TxnInDoubt
	case h.Waiting():
		return wire.TxnWaiting
	case h.Phase != locks.Open:
		return wire.TxnCommitting
	}
	return wire.TxnOpen
}
