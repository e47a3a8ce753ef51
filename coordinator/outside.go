package coordinator

import (
	"context"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/storage/pending"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// When kvd is a participant in somebody else's two-phase commit, its own yes
// is a HELD record in place of COMMIT. HELD competes with ABORT to be first in
// the log. If it wins, nothing but the caller's word replaces it.

// MaxExternal bounds the transactions that one coordinator holds for their callers.
const MaxExternal = 4096

// conclude logs the caller's word. A transaction that is not held is fenced.
func (l *leader) conclude(ctx context.Context, req *DecidePreparedRequest) (*txn.Outcome, error) {
	l.hit(failpoint.CoordinatorBeforeDecidePrepared, req.ID)
	if err := l.lead.WaitForRoom(ctx); err != nil {
		return nil, err
	}
	outcome, err := l.propose(command{DecidePrepared: req}, replica.Prompt, func() {
		// The writers are in the record. If that cannot be read, they will ask.
		if d, _ := l.machine.outside(req.ID); d != nil && d.RetainSteps == 0 {
			l.announce(d)
		}
	}).Wait(ctx)
	if err != nil {
		return nil, err
	}
	l.hit(failpoint.CoordinatorAfterDecidePrepared, req.ID)
	return &outcome, nil
}

// list returns every transaction that was held when the request arrived.
func (l *leader) list(ctx context.Context, _ *rpc.Empty) (*ExternalReply, error) {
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

// outside reads the stored record of a transaction that is or was held, or nil.
func (m *machine) outside(id txn.ID) (*decision, error) {
	d, err := pending.Find[decision](m.db, m.group, id)
	if d == nil || !d.External {
		return nil, err
	}
	return d, nil
}
