package coordinator

import (
	"context"
	"errors"
	"time"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

const (
	// voteTimeout is when a missing vote counts as a no.
	voteTimeout = 30 * time.Second
	resendPause = 100 * time.Millisecond
)

var errNoVote = errors.New("a shard did not vote in time")

// twoPhaseCommit is the protocol. It returns at the commit point; finish.go
// does the rest in the background.
func (l *leader) twoPhaseCommit(req *CommitRequest) (*txn.Decided, error) {
	trace := txn.NewTracer(req.Trace)
	d := &decision{ID: req.ID, Outcome: txn.Outcome{Verdict: txn.Commit, Timestamp: req.Timestamp}}
	for _, p := range req.Participants {
		if p.Writes != nil {
			d.Writers = append(d.Writers, *p.Writes)
		}
	}

	l.hit(failpoint.CoordinatorBeforePrepare, d.ID)
	if no := l.prepare(req, d.Writers, trace); no != nil {
		d.Outcome = txn.Aborting(no)
	} else if req.External {
		d.Outcome.Verdict = txn.AwaitsCaller
		d.External = true
	}
	l.hit(failpoint.CoordinatorAfterPrepare, d.ID)

	start := trace.Now()
	outcome, index, err := l.decide(l.lead.Context(), d)
	if err != nil {
		return nil, err
	}
	trace.End(txn.Span{Stage: txn.StageDecide, Group: l.lead.Group(), Index: uint64(index), Start: start, Failed: outcome.Verdict == txn.Abort})
	l.hit(failpoint.CoordinatorAfterDecide, d.ID)

	d.Outcome = outcome
	l.announce(d)
	return &txn.Decided{Outcome: outcome, Spans: trace.Spans()}, nil
}

// prepare asks every participant for its vote, and returns the first no. A
// shard that cannot be reached has voted no.
func (l *leader) prepare(req *CommitRequest, writers []txn.Range, trace *txn.Tracer) (no error) {
	ctx, cancel := context.WithTimeoutCause(l.lead.Context(), voteTimeout, errNoVote)
	defer cancel()
	// A shard in doubt finds the other writers by these keys. Cutting a long list
	// short only gives it fewer shards to ask.
	keys := make([][]byte, len(writers))
	for i, w := range writers {
		keys[i] = w.Start
	}
	keys, _ = txn.Chunk(keys, func(key []byte) int { return len(key) })
	asks := make([]rpc.Leg[shard.PrepareRequest], len(req.Participants))
	for i, p := range req.Participants {
		ask := &shard.PrepareRequest{ID: req.ID, Token: p.Token, Timestamp: req.Timestamp, Coordinator: l.lead.Group()}
		if p.Writes != nil {
			ask.Writers = keys
		}
		asks[i] = rpc.Leg[shard.PrepareRequest]{Group: p.Shard, Request: ask, Unbatched: p.Writes == nil}
	}
	start := trace.Now()
	no = l.machine.service.prepares.Each(ctx, asks, func(i int, vote *shard.Vote, err error) {
		span := txn.Span{Stage: txn.StageVote, Group: asks[i].Group, Start: start, Failed: err != nil}
		if err == nil {
			span.Index = vote.Index
		}
		trace.End(span)
	})
	if no != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return no
}

// decide logs a decision, and returns the one that stands: the first in the log.
func (l *leader) decide(ctx context.Context, d *decision) (txn.Outcome, replica.Index, error) {
	if err := l.lead.WaitForRoom(ctx); err != nil {
		return txn.Outcome{}, 0, err
	}
	entry := l.propose(command{Decide: d}, replica.Prompt, nil)
	outcome, err := entry.Wait(ctx)
	if err != nil {
		return txn.Outcome{}, 0, err
	}
	return outcome, entry.Index(), nil
}
