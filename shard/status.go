package shard

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/storage/pending"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// This file describes a shard's transactions for status output and metrics.

// List describes the transactions on a shard. A replica that does not lead
// knows only the votes on its disk, which are what outlasts a lost majority.
func (s *Service) List(group txn.GroupID) (wire.TransactionsReply, error) {
	if l, err := s.leaders.Get(group); err == nil {
		return l.list(), nil
	}
	m := &machine{db: s.config.DB, group: group}
	return m.listPrepared()
}

func (m *machine) listPrepared() (list wire.TransactionsReply, err error) {
	err = pending.Each(m.db, m.group, func(in *intent) error {
		if len(list.Transactions) == wire.MaxListed {
			list.Truncated = true
			return nil
		}
		holding := wire.Holding{Shard: m.group, State: wire.TxnInDoubt}
		err := m.eachChunk(in, func(writes []txn.Write) error {
			holding.Locks += len(writes)
			room := wire.MaxSample - len(holding.Sample)
			for _, w := range writes[:min(len(writes), room)] {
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
	if len(holders) > wire.MaxListed {
		slices.SortFunc(holders, byInterest)
		holders = holders[:wire.MaxListed]
		list.Truncated = true
	}
	blocking := make(map[txn.ID]bool)
	for _, h := range holders {
		holding := l.describeLocked(h)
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

// byInterest orders the holders of a list that must be cut short. Those that may be
// part of a wait come first, oldest first, since a blocker is either older than its
// waiter or cannot be wounded.
func byInterest(a, b *holder) int {
	rank := func(h *holder) int {
		if h.woundProof() || h.Waiting() || h.Contended() {
			return 0
		}
		return 1
	}
	return cmp.Or(rank(a)-rank(b), a.Age.Compare(b.Age))
}

func (l *leader) describeLocked(h *holder) wire.Holding {
	count, first := h.Sample(wire.MaxSample)
	holding := wire.Holding{Shard: l.lead.Group(), State: h.listedState(), Locks: count}
	for _, lock := range first {
		holding.Sample = append(holding.Sample, wire.ListLock(lock))
	}
	if h.Waiting() {
		want, blockers := l.locks.Blockers(&h.Holder, wire.MaxSample)
		holding.Wants = new(wire.ListLock(want))
		holding.Blockers = blockers
	}
	return holding
}

// listedState is the holder's state as users see it.
func (h *holder) listedState() wire.TxnState {
	switch {
	case h.state == stateAwaitsCaller:
		return wire.TxnPrepared
	case h.state == stateBlocked:
		return wire.TxnBlocked
	case h.state == statePrepared && h.silence >= askTicks:
		return wire.TxnInDoubt
	case h.Waiting():
		return wire.TxnWaiting
	case h.state != stateOpen:
		return wire.TxnCommitting
	}
	return wire.TxnOpen
}

// Load describes the unfinished work of a shard that this node leads.
func (s *Service) Load(group txn.GroupID) (load wire.Load, leads bool) {
	l, err := s.leaders.Get(group)
	if err != nil {
		return load, false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	load.Locks = l.locks.Len()
	load.InDoubt = len(l.finishing)
	for id, h := range l.holders {
		if h.Waiting() {
			load.Waiting++
		}
		if h.state.voted() && l.finishing[id] == nil {
			load.InDoubt++
		}
	}
	return load, true
}

// Backlog is a set of prepared transactions, each counted once for each shard.
type Backlog struct {
	Count int
	// Oldest is the lowest of their timestamps, or zero if there are none.
	Oldest txn.Timestamp
}

func (b *Backlog) add(at txn.Timestamp) {
	b.Count++
	if b.Count == 1 || at < b.Oldest {
		b.Oldest = at
	}
}

// Backlogs returns the prepared transactions of the given groups that this node
// leads: those that wait for their coordinator, and those that await their caller.
func (s *Service) Backlogs(groups []txn.GroupID) (inDoubt, awaitingCaller Backlog) {
	for _, group := range groups {
		l, err := s.leaders.Get(group)
		if err != nil {
			continue
		}
		l.mu.Lock()
		for _, h := range l.holders {
			switch {
			case h.state == stateAwaitsCaller:
				awaitingCaller.add(h.intent.Timestamp)
			case h.state.inDoubt():
				inDoubt.add(h.intent.Timestamp)
			}
		}
		l.mu.Unlock()
	}
	return inDoubt, awaitingCaller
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
