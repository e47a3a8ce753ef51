package coordinator

import (
	"context"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/txn"
)

// Lead resends every decision that has no DONE. Transactions that the previous
// leader had not decided left no trace: their gateway sends them again, or a
// participant asks and they are aborted.
func (m *machine) Lead(lead *replica.Lead) error {
	l := &leader{config: &m.service.config, machine: m, lead: lead, driving: make(map[txn.ID]*drive)}
	err := m.eachPending(func(d *decision) error {
		if d.RetainSteps == 0 && d.Outcome.Verdict != txn.AwaitsCaller {
			l.config.Tasks.Go(func() {
				l.hit(failpoint.CoordinatorBeforeResend, d.ID)
				l.announce(d)
			})
		}
		return nil
	})
	if err != nil {
		return err
	}
	m.service.leaders.Add(lead, l)
	l.config.Tasks.Every(lead.Context(), l.config.Policy.Period, l.advance)
	return nil
}

// ask presumes abort for a transaction that nobody is driving.
func (l *leader) ask(ctx context.Context, q *OutcomeRequest) (*txn.Outcome, error) {
	l.mu.Lock()
	driving := l.driving[q.ID] != nil
	l.mu.Unlock()
	if driving {
		return &txn.Outcome{Verdict: txn.Undecided}, nil
	}
	// AwaitsCaller only tells the participant to wait, so it needs no confirmation.
	if d, _ := l.machine.findExternal(q.ID); d != nil && d.Outcome.Verdict == txn.AwaitsCaller {
		return &d.Outcome, nil
	}
	return l.fence(ctx, &OutcomeRequest{ID: q.ID, Cause: txn.CauseLocksLost, Reason: "the coordinator's leader changed before it had decided"})
}

// fence logs ABORT before it answers, so that a copy of the commit which is
// still on its way finds the transaction aborted.
func (l *leader) fence(ctx context.Context, q *OutcomeRequest) (*txn.Outcome, error) {
	l.hit(failpoint.CoordinatorBeforePresume, q.ID)
	outcome, _, err := l.decide(ctx, &decision{ID: q.ID, Outcome: txn.Outcome{Verdict: txn.Abort, Reason: q.Reason, Cause: q.Cause}})
	if err != nil {
		return nil, err
	}
	l.hit(failpoint.CoordinatorAfterPresume, q.ID)
	return &outcome, nil
}

// advance logs which outcomes may now be forgotten. After a failure, the next
// period tries again.
func (l *leader) advance() {
	ctx := l.lead.Context()
	retention, err := l.config.Policy.Current(ctx)
	if err != nil {
		return
	}
	_, _ = l.propose(command{Advance: &retention.Floor}, replica.Lazy, nil).Wait(ctx)
}
