package shard

import (
	"context"
	"errors"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/txn"
)

// admit comes before any request that brings writes.
func (l *leader) admit(ctx context.Context, writes []txn.Write) error {
	return errors.Join(l.owns(writes), l.lead.WaitForRoom(ctx))
}

func (l *leader) stage(ctx context.Context, req *StageRequest) (*LockReply, error) {
	if err := l.admit(ctx, req.Writes); err != nil {
		return nil, err
	}
	l.hit(failpoint.ShardBeforeStage, req.Claim.Age.ID)
	var reply LockReply
	var entry *replica.Proposal
	err := l.withHolder(ctx, &req.Claim, func(h *holder) error {
		if err := l.acquireWrites(ctx, h, req.Writes); err != nil {
			return err
		}
		if req.Number > h.staged {
			return errStale
		}
		if req.Number == h.staged {
			h.staged++
			h.entry = l.propose(command{Stage: &chunk{Token: h.token, Number: req.Number, Writes: req.Writes}}, replica.Prompt, nil)
		}
		reply.Token, entry = h.token, h.entry
		return nil
	})
	if err == nil {
		_, err = entry.Wait(ctx)
	}
	if err != nil {
		return nil, err
	}
	l.hit(failpoint.ShardAfterStage, req.Claim.Age.ID)
	return &reply, nil
}

// seal takes the write locks and marks their keys as committing. A sealed
// transaction never waits for a lock, here or elsewhere, so the reads that wait
// for it are not held up by an open transaction.
func (l *leader) seal(ctx context.Context, req *SealRequest) (*LockReply, error) {
	if err := l.admit(ctx, req.Writes); err != nil {
		return nil, err
	}
	l.hit(failpoint.ShardBeforeSeal, req.Claim.Age.ID)
	var reply LockReply
	err := l.withHolder(ctx, &req.Claim, func(h *holder) (err error) {
		if req.Step < h.step || h.Phase == txn.Pinned {
			return errStale
		}
		h.step = req.Step
		switch {
		case req.Step == Unseal:
			h.Phase = txn.Open
			h.Notify()
			err = l.acquireWrites(ctx, h, req.Writes)
		case h.Phase == txn.Open && l.tryWrites(h, req.Writes):
			h.Phase, h.writes = txn.Sealed, req.Writes
		}
		reply = LockReply{Token: h.token, Sealed: h.Phase == txn.Sealed}
		return err
	})
	if err != nil {
		return nil, err
	}
	l.hit(failpoint.ShardAfterSeal, req.Claim.Age.ID)
	return &reply, nil
}

// tryWrites takes the write locks if none of them has to be waited for.
func (l *leader) tryWrites(h *holder, writes []txn.Write) bool {
	// A request still queued is a late copy of a read; it has no one to answer.
	l.locks.Cancel(&h.Holder)
	for _, w := range writes {
		if !l.locks.Acquire(&h.Holder, w.Lock()) {
			l.locks.Cancel(&h.Holder)
			return false
		}
	}
	return h.Phase == txn.Open
}
