package coordinator

import (
	"context"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/storage/pending"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// When kvd is a participant in somebody else's two-phase commit, its own yes is
// a decision with the verdict AwaitsCaller, logged in place of COMMIT. That record
// competes with ABORT to be first in the log. If it wins, only the caller's decision
// replaces it.

// MaxExternal bounds the transactions that await their callers at one coordinator.
const MaxExternal = 4096

// decidePrepared logs the caller's decision. A transaction that does not await its
// caller is fenced.
func (l *leader) decidePrepared(ctx context.Context, req *DecidePreparedRequest) (*txn.Outcome, error) {
	l.hit(failpoint.CoordinatorBeforeDecidePrepared, req.ID)
	if err := l.lead.WaitForRoom(ctx); err != nil {
		return nil, err
	}
	entry := l.propose(command{DecidePrepared: req}, replica.Prompt, func() {
		// The record names the writers. If it cannot be read, they will ask.
		if d, _ := l.machine.findExternal(req.ID); d != nil && d.RetainSteps == 0 {
			l.announce(d)
		}
	})
	outcome, err := entry.Wait(ctx)
	if err != nil {
		return nil, err
	}
	l.hit(failpoint.CoordinatorAfterDecidePrepared, req.ID)
	return &outcome, nil
}

// listExternal returns every transaction that awaited its caller when the request arrived.
func (l *leader) listExternal(ctx context.Context, _ *rpc.Empty) (*ExternalReply, error) {
	reply := &ExternalReply{}
	if err := l.lead.Confirm(ctx); err != nil {
		return nil, err
	}
	err := l.machine.eachPending(func(d *decision) error {
		if d.Outcome.Verdict == txn.AwaitsCaller {
			reply.Transactions = append(reply.Transactions, Prepared{ID: d.ID, Timestamp: d.Outcome.Timestamp})
		}
		return nil
	})
	return reply, err
}

// findExternal returns the stored record of an external prepare, decided or not. It
// returns nil for any other transaction.
func (m *machine) findExternal(id txn.ID) (*decision, error) {
	d, err := pending.Find[decision](m.db, m.group, id)
	if d == nil || !d.External {
		return nil, err
	}
	return d, nil
}

// List names the transactions that await their callers at a coordinator, as
// this node's replica has them on disk. Unlike ListExternal, it needs no majority.
func (s *Service) List(group txn.GroupID) (list wire.TransactionsReply, err error) {
	m := &machine{db: s.config.DB, group: group}
	err = m.eachPending(func(d *decision) error {
		if d.Outcome.Verdict == txn.AwaitsCaller {
			list.Transactions = append(list.Transactions, wire.TxnStatus{ID: d.ID, State: wire.TxnPrepared})
		}
		return nil
	})
	return list, err
}
