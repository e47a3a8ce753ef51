package coordinator

import (
	"context"
	"time"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

const (
	// voteTimeout is when a missing vote counts as a no.
	voteTimeout = 30 * time.Second
	resendPause = 100 * time.Millisecond
)

// twoPhaseCommit is the protocol. It returns at the commit point.
func (l *leader) twoPhaseCommit(req *CommitRequest) (txn.Outcome, error) {
	d := decision{ID: req.ID, Outcome: txn.Outcome{Verdict: txn.Commit, Timestamp: req.Timestamp}}
	for _, p := range req.Participants {
		if p.Writes {
			d.Writers = append(d.Writers, p.Shard)
		}
	}

	l.hit(failpoint.CoordinatorBeforePrepare, d.ID)
	if no := l.prepare(req, d.Writers); no != nil {
		d.Outcome = txn.Outcome{Verdict: txn.Abort, Reason: txn.Detail(no)}
	}
	l.hit(failpoint.CoordinatorAfterPrepare, d.ID)

	var err error
	if d.Outcome, err = l.decide(l.lead.Context(), d); err != nil {
		return txn.Outcome{}, err
	}
	l.hit(failpoint.CoordinatorAfterDecide, d.ID)

	l.config.Tasks.Go(func() { l.finish(d) })
	return d.Outcome, nil
}

// prepare asks every participant for its vote, and returns the first no. A
// shard that cannot be reached has voted no.
func (l *leader) prepare(req *CommitRequest, writers []txn.GroupID) (no error) {
	timed, stop := context.WithTimeout(l.lead.Context(), voteTimeout)
	defer stop()
	ctx, refuse := context.WithCancelCause(timed)
	defer refuse(nil)
	if l.config.Tasks.Each(len(req.Participants), func(i int) error {
		p := req.Participants[i]
		_, err := shard.Prepare.Call(ctx, l.config.Router.To(p.Shard), &shard.PrepareRequest{
			ID: req.ID, Token: p.Token, Timestamp: req.Timestamp, Coordinator: l.lead.Group(), Writers: writers,
		})
		if err != nil {
			refuse(err)
		}
		return err
	}) == nil {
		return nil
	}
	return context.Cause(ctx)
}

// decide logs a decision, and returns the one that stands: the first in the log.
func (l *leader) decide(ctx context.Context, d decision) (txn.Outcome, error) {
	if err := l.lead.WaitForRoom(ctx); err != nil {
		return txn.Outcome{}, err
	}
	return l.propose(command{Decide: &d}, replica.Prompt).Wait(ctx)
}

// finish tells every writer the decision until it has logged that, and then
// logs DONE. If the Lead ends first, the next leader starts this again.
func (l *leader) finish(d decision) {
	ctx := l.lead.Context()
	l.hit(failpoint.CoordinatorBeforeFinish, d.ID)
	if len(d.Writers) == 0 || l.config.Tasks.Each(len(d.Writers), func(i int) error {
		for {
			_, err := shard.Finish.Call(ctx, l.config.Router.To(d.Writers[i]), &shard.Decision{ID: d.ID, Outcome: d.Outcome})
			if err == nil || !tasks.Sleep(ctx, resendPause) {
				return err
			}
		}
	}) != nil {
		return
	}
	l.hit(failpoint.CoordinatorAfterFinish, d.ID)
	if _, err := l.propose(command{Done: &d.ID}, replica.Lazy).Wait(ctx); err == nil {
		l.hit(failpoint.CoordinatorAfterDone, d.ID)
	}
}
