package shard

import (
	"context"
	"sync/atomic"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/txn"
)

// A prepared transaction that hears no decision is in doubt. It asks, in turn:
//
//  1. Its coordinator, which logs ABORT unless it has a decision or is at work.
//  2. If the coordinator cannot be reached, the other participants that write. A
//     writer that has committed says so. A writer that has not voted logs a no, so
//     that no coordinator can commit. A writer that is in doubt too, or may have
//     forgotten, is no help.
//
// Participants that only read are not asked, since their yes left no record.

// ask makes one attempt to learn the decision on h, and finishes h if there is one.
// The intent of a holder that has voted never changes, so it is read without mu.
func (l *leader) ask(h *holder) {
	ctx := l.lead.Context()
	in := h.intent
	l.hit(failpoint.ShardBeforeAsk, in.ID)
	answer := statePrepared
	outcome, err := l.config.Ask(ctx, in.Coordinator, in.ID)
	if err != nil {
		answer = stateBlocked
		outcome = l.askWriters(in)
	}
	// The coordinator keeps a commit until every writer has finished it. So Forgotten
	// is as good as an abort, unless a successor of this leader has finished the commit.
	if outcome.Verdict == txn.Forgotten {
		if err := l.lead.Confirm(ctx); err != nil {
			return // The Lead has ended, and its locks with it.
		}
	}
	switch outcome.Verdict {
	case txn.Undecided:
	case txn.AwaitsCaller:
		answer = stateAwaitsCaller
	default:
		l.hit(failpoint.ShardAfterAsk, in.ID)
		l.proposeFinish(&Decision{ID: in.ID, Outcome: outcome})
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	h.learn(answer)
}

// askWriters asks the other participants that write. It returns Commit, Abort or Undecided.
func (l *leader) askWriters(in *intent) txn.Outcome {
	ctx, cancel := context.WithCancel(l.lead.Context())
	defer cancel()
	var known atomic.Pointer[txn.Outcome]
	_ = l.config.Tasks.Each(len(in.Writers), func(i int) error {
		if l.servesKey(in.Writers[i]) {
			return nil
		}
		outcome, err := l.config.Inquire(ctx, &Inquiry{ID: in.ID, Key: in.Writers[i]})
		if err == nil && (outcome.Verdict == txn.Commit || outcome.Verdict == txn.Abort) {
			known.Store(outcome)
			cancel()
		}
		return err
	})
	if outcome := known.Load(); outcome != nil {
		return *outcome
	}
	return txn.Outcome{}
}

// inquire answers another writer. Dropping the locks voids the token, without
// which this shard can never vote yes. If a PREPARE has been proposed already, it is
// ahead of the refusal in the log.
func (l *leader) inquire(ctx context.Context, q *Inquiry) (*txn.Outcome, error) {
	if !l.servesKey(q.Key) {
		return nil, l.moved()
	}
	l.mu.Lock()
	h := l.holders[q.ID]
	voted := h != nil && h.state.voted()
	l.mu.Unlock()
	if voted {
		return &txn.Outcome{}, nil
	}
	if err := l.lead.WaitForRoom(ctx); err != nil {
		return nil, err
	}
	l.hit(failpoint.ShardBeforeRefuse, q.ID)
	no := txn.Aborted.Errorf("its coordinator could not be reached, and shard %d had not voted", l.lead.Group())
	l.drop(q.ID, no)
	entry := l.propose(command{Refuse: &decision{ID: q.ID, Outcome: txn.Aborting(no)}}, replica.Prompt, nil)
	outcome, err := entry.Wait(ctx)
	if err != nil {
		return nil, err
	}
	l.hit(failpoint.ShardAfterRefuse, q.ID)
	return &outcome, nil
}
