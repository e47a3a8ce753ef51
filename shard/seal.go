package shard

import (
	"context"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/txn"
)

// Before two-phase commit, the gateway brings each shard its writes. It stages all
// chunks but the last, and seals with the last.

// admit refuses writes to keys that the shard does not serve, and waits until the
// log has room.
func (l *leader) admit(ctx context.Context, writes []txn.Write) error {
	if !l.servesWrites(writes) {
		return l.moved()
	}
	return l.lead.WaitForRoom(ctx)
}

// stage locks, evaluates and logs one chunk of writes that do not fit in one entry.
func (l *leader) stage(ctx context.Context, req *StageRequest) (*LockReply, error) {
	id := req.Txn.Age.ID
	if err := l.admit(ctx, req.Writes.List); err != nil {
		return nil, err
	}
	l.hit(failpoint.ShardBeforeStage, id)
	var token txn.Token
	err := l.withHolder(ctx, &req.Txn, func(h *holder) error {
		token = h.token
		return l.acquireWritesLocked(ctx, h, req.Writes.List)
	})
	if err != nil {
		return nil, err
	}
	e, err := l.evaluate(req.Writes)
	if err != nil {
		return nil, err
	}
	entry, err := l.proposeChunk(id, token, req.Number, e)
	if err != nil {
		return nil, err
	}
	if _, err := entry.Wait(ctx); err != nil {
		return nil, err
	}
	l.hit(failpoint.ShardAfterStage, id)
	return &LockReply{Token: token, Index: uint64(entry.Index())}, nil
}

// proposeChunk proposes a chunk once, and returns the entry to wait for. It fails if
// the locks were lost while the chunk was being evaluated.
func (l *leader) proposeChunk(id txn.ID, token txn.Token, number int, e evaluated) (*replica.Proposal, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	h, err := l.findLocked(id, token)
	if err != nil {
		return nil, err
	}
	if number > h.staged || h.state != stateOpen {
		return nil, errStale
	}
	if number == h.staged {
		entry := l.propose(command{Stage: &chunk{Token: token, Number: number, Writes: e.writes}}, replica.Prompt, nil)
		h.stage(entry, e.unmet)
	}
	return h.entry, nil
}

// seal takes the write locks and marks their keys as committing. A sealed
// transaction never waits for a lock, here or elsewhere, so the reads that wait
// for it are not held up by an open transaction.
func (l *leader) seal(ctx context.Context, req *SealRequest) (*LockReply, error) {
	id := req.Txn.Age.ID
	if err := l.admit(ctx, req.Writes.List); err != nil {
		return nil, err
	}
	if req.Step == TrySeal {
		if err := l.checkPredecessors(ctx, id); err != nil {
			return nil, err
		}
	}

	l.hit(failpoint.ShardBeforeSeal, id)
	var reply LockReply
	var bulky bool
	err := l.withHolder(ctx, &req.Txn, func(h *holder) error {
		if err := l.sealStepLocked(ctx, h, req); err != nil {
			return err
		}
		reply = LockReply{Token: h.token, Sealed: h.state == stateSealed}
		bulky = h.staged > 0 || deletesRange(req.Writes.List)
		return nil
	})
	if err != nil {
		return nil, err
	}

	if reply.Sealed && bulky {
		if err := l.checkOwnRecord(id); err != nil {
			return nil, err
		}
	}
	if reply.Sealed {
		reply.Unmet, err = l.evaluateSealed(id, reply.Token, req.Writes)
		if err != nil {
			return nil, err
		}
	}
	l.hit(failpoint.ShardAfterSeal, id)
	return &reply, nil
}

// sealStepLocked carries out the request's step. A try that cannot have every lock
// at once is no error, and leaves the holder open.
func (l *leader) sealStepLocked(ctx context.Context, h *holder, req *SealRequest) error {
	if !h.takeStep(req.Step) {
		return errStale
	}
	if req.Step == Unseal {
		h.unseal()
		return l.acquireWritesLocked(ctx, h, req.Writes.List)
	}
	if h.state == stateOpen && l.tryAcquireWritesLocked(h, req.Writes.List) {
		h.seal()
	}
	return nil
}

// evaluateSealed evaluates the last chunk and keeps it for the vote. It returns the
// first condition that failed, and fails if the locks were lost meanwhile.
func (l *leader) evaluateSealed(id txn.ID, token txn.Token, writes Writes) (unmet *txn.Error, err error) {
	e, err := l.evaluate(writes)
	if err != nil {
		return nil, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	h, err := l.findLocked(id, token)
	if err != nil {
		return nil, err
	}
	return h.keepEvaluated(e), nil
}
