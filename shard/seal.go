package shard

import (
	"cmp"
	"context"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/shard/internal/locks"
	"github.com/kvd-db/kvd/txn"
)

// admit comes before any request that brings writes.
func (l *leader) admit(ctx context.Context, writes []txn.Write) error {
	if err := l.owns(writes); err != nil {
		return err
	}
	return l.lead.WaitForRoom(ctx)
}

func (l *leader) stage(ctx context.Context, req *StageRequest) (*LockReply, error) {
	id := req.Txn.Age.ID
	if err := l.admit(ctx, req.Writes.List); err != nil {
		return nil, err
	}
	l.hit(failpoint.ShardBeforeStage, id)
	var token txn.Token
	if err := l.withHolder(ctx, &req.Txn, func(h *holder) error {
		token = h.token
		return l.acquireWrites(ctx, h, req.Writes.List)
	}); err != nil {
		return nil, err
	}
	var entry *replica.Proposal
	err := l.withEvaluated(id, token, req.Writes, func(h *holder, e evaluated) error {
		if req.Number > h.staged || h.Phase != locks.Open {
			return errStale
		}
		if req.Number == h.staged {
			h.staged, h.unmet = h.staged+1, cmp.Or(h.unmet, e.unmet)
			h.entry = l.propose(command{Stage: &chunk{Token: token, Number: req.Number, Writes: e.writes}}, replica.Prompt, nil)
		}
		entry = h.entry
		return nil
	})
	if err == nil {
		_, err = entry.Wait(ctx)
	}
	if err != nil {
		return nil, err
	}
	l.hit(failpoint.ShardAfterStage, id)
	return &LockReply{Token: token, Index: uint64(entry.Index())}, nil
}

// withEvaluated evaluates writes that the token has locked, and then runs fn
// under mu, unless the locks were lost meanwhile.
func (l *leader) withEvaluated(id txn.ID, token txn.Token, writes Writes, fn func(*holder, evaluated) error) error {
	e, err := l.evaluate(writes)
	if err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	h, err := l.find(id, token)
	if err != nil {
		return err
	}
	return fn(h, e)
}

// seal takes the write locks and marks their keys as committing. A sealed
// transaction never waits for a lock, here or elsewhere, so the reads that wait
// for it are not held up by an open transaction.
func (l *leader) seal(ctx context.Context, req *SealRequest) (*LockReply, error) {
	if err := l.admit(ctx, req.Writes.List); err != nil {
		return nil, err
	}
	if req.Step == TrySeal {
		if err := l.checkPredecessors(ctx, req.Txn.Age.ID); err != nil {
			return nil, err
		}
	}
	l.hit(failpoint.ShardBeforeSeal, req.Txn.Age.ID)
	var reply LockReply
	var bulky bool
	err := l.withHolder(ctx, &req.Txn, func(h *holder) (err error) {
		if req.Step < h.step || h.Phase == locks.Pinned {
			return errStale
		}
		h.step = req.Step
		switch {
		case req.Step == Unseal:
			h.Phase = locks.Open
			h.Notify()
			err = l.acquireWrites(ctx, h, req.Writes.List)
		case h.Phase == locks.Open && l.tryWrites(h, req.Writes.List):
			h.Phase = locks.Sealed
		}
		reply = LockReply{Token: h.token, Sealed: h.Phase == locks.Sealed}
		bulky = h.staged > 0 || deletesRange(req.Writes.List)
		return err
	})
	if err == nil && reply.Sealed && bulky {
		err = l.checkOwnRecord(req.Txn.Age.ID)
	}
	if err == nil && reply.Sealed {
		err = l.withEvaluated(req.Txn.Age.ID, reply.Token, req.Writes, func(h *holder, e evaluated) error {
			reply.Unmet = cmp.Or(h.unmet, e.unmet)
			if h.Phase != locks.Pinned {
				h.writes, h.ready = e.writes, reply.Unmet == nil
			}
			return nil
		})
	}
	if err != nil {
		return nil, err
	}
	l.hit(failpoint.ShardAfterSeal, req.Txn.Age.ID)
	return &reply, nil
}

// tryWrites takes the write locks if none of them has to be waited for.
func (l *leader) tryWrites(h *holder, writes []txn.Write) bool {
	// A request still queued is a late copy of a read; it has no one to answer.
	l.locks.Cancel(&h.Holder)
	for _, w := range writes {
		if !l.try(h, w.Lock()) {
			return false
		}
	}
	return h.Phase == locks.Open
}
