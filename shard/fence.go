package shard

import (
	"context"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/storage/outcomes"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/txn"
)

// fence makes sure that the transaction never commits in one phase on this shard,
// unless it already has, and returns the outcome that stands.
func (l *leader) fence(ctx context.Context, req *FenceRequest) (*FenceReply, error) {
	if err := l.lead.WaitForRoom(ctx); err != nil {
		return nil, err
	}
	abort := &decision{ID: req.Decision.ID, Outcome: req.Decision.Outcome, Lasting: req.Lasting}
	abort.Outcome.Verdict = txn.Abort
	outcome, err := l.proposeFence(abort).Wait(ctx)
	if err != nil {
		return nil, err
	}
	l.hit(failpoint.ShardAfterFence, abort.ID)
	return l.fenceReply(outcome), nil
}

func (l *leader) proposeFence(abort *decision) *replica.Proposal {
	l.hit(failpoint.ShardBeforeFence, abort.ID)
	l.drop(abort.ID, txn.Aborted.Errorf("it was resolved as aborted").Because(txn.CauseResolved, nil))
	return l.propose(command{Fence: abort}, replica.Prompt, nil)
}

// lookUp answers as fence does, but logs nothing. It need not confirm that it leads:
// a Lead has applied every entry up to its generation, and so every commit on the
// keys that it had given away by then.
func (l *leader) lookUp(_ context.Context, q *Inquiry) (*FenceReply, error) {
	outcome, err := outcomes.LookUp(l.machine.db, l.lead.Group(), q.ID)
	if err != nil {
		return nil, err
	}
	return l.fenceReply(outcome), nil
}

func (l *leader) fenceReply(outcome txn.Outcome) *FenceReply {
	return &FenceReply{Outcome: outcome, Generation: l.shape.Generation, Inherited: l.shape.Inherited}
}
