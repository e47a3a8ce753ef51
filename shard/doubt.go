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
//  2. If that cannot be reached, the other participants that write. One that has
//     committed says so. One that has not voted logs a no, so no coordinator can
//     commit. One that is in doubt too, or may have forgotten, is no help.
//
// Participants that only read are not asked, since their yes left no record.

// doubt is what a prepared transaction last learned by asking.
type doubt uint8

const (
	unasked doubt = iota
	// awaitsCaller: an outside prepare holds it.
	awaitsCaller
	// blocked: the coordinator is out of reach, and no other writer knows.
	blocked
	// committing: it has heard the decision, and keeps its locks until its writes are applied.
	committing
)

// heldTicks spaces out the questions about a transaction that may be held for days.
const heldTicks = 20

func (l *leader) ask(h *holder) {
	in := h.intent
	l.hit(failpoint.ShardBeforeAsk, in.ID)
	learned := unasked
	outcome, err := l.config.Ask(l.lead.Context(), in.Coordinator, in.ID)
	if err != nil {
		outcome, learned = l.askWriters(in), blocked
	}
	// The coordinator keeps a commit until every writer has finished it. So its
	// Forgotten is as good as an abort, unless a successor of this leader did that.
	if outcome.Verdict == txn.Forgotten && l.lead.Confirm(l.lead.Context()) != nil {
		return // the Lead has ended, and its locks with it
	}
	switch outcome.Verdict {
	case txn.Undecided:
	case txn.AwaitsCaller:
		learned = awaitsCaller
	default:
		l.hit(failpoint.ShardAfterAsk, in.ID)
		l.conclude(&Decision{ID: in.ID, Outcome: outcome})
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	h.asking = false
	if h.doubt == unasked || h.doubt == blocked {
		h.doubt = learned
		h.Notify()
	}
	if h.doubt == awaitsCaller {
		h.silence = askTicks - heldTicks
	}
}

// askWriters returns Commit, Abort or Undecided.
func (l *leader) askWriters(in *intent) txn.Outcome {
	ctx, cancel := context.WithCancel(l.lead.Context())
	defer cancel()
	var known atomic.Pointer[txn.Outcome]
	_ = l.config.Tasks.Each(len(in.Writers), func(i int) error {
		if l.hasKey(in.Writers[i]) {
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
// which this shard can never vote yes; a PREPARE already proposed is ahead in the log.
func (l *leader) inquire(ctx context.Context, q *Inquiry) (*txn.Outcome, error) {
	if !l.hasKey(q.Key) {
		return nil, l.moved()
	}
	l.mu.Lock()
	h := l.holders[q.ID]
	inDoubt := h != nil && h.prepared()
	l.mu.Unlock()
	if inDoubt {
		return &txn.Outcome{}, nil
	}
	if err := l.lead.WaitForRoom(ctx); err != nil {
		return nil, err
	}
	l.hit(failpoint.ShardBeforeRefuse, q.ID)
	no := txn.Aborted.Errorf("its coordinator could not be reached, and shard %d had not voted", l.lead.Group())
	l.drop(q.ID, no)
	outcome, err := l.propose(command{Refuse: &decision{ID: q.ID, Outcome: txn.Aborting(no)}}, replica.Prompt, nil).Wait(ctx)
	if err != nil {
		return nil, err
	}
	l.hit(failpoint.ShardAfterRefuse, q.ID)
	return &outcome, nil
}
