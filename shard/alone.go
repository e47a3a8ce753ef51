package shard

import (
	"cmp"
	"context"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/shard/internal/locks"
	"github.com/kvd-db/kvd/txn"
)

// commit seals, stamps and logs a transaction that touches only this shard.
// Whatever it answers is the record in the log: an earlier copy of the request
// may have committed, which is one way to have lost the locks.
func (l *leader) commit(ctx context.Context, req *CommitRequest) (*txn.Decided, error) {
	if err := l.lead.WaitForRoom(ctx); err != nil {
		return nil, err
	}
	id := req.Txn.Age.ID
	trace := txn.NewTracer(req.Trace)
	earlier, err := l.earlierOutcome(ctx, id)
	if err != nil {
		return l.logFailure(ctx, id, err, trace)
	}
	if earlier.Verdict != txn.Undecided {
		return &txn.Decided{Outcome: earlier}, nil
	}
	entry, err := l.sealAndPropose(ctx, req, trace)
	if err != nil {
		return l.logFailure(ctx, id, err, trace)
	}
	return l.awaitRecord(ctx, id, entry, failpoint.ShardOnePhaseAfterCommit, trace)
}

// logFailure records an abort, if the failure is one that ends the transaction.
// That this Lead logs it also shows that it read current values.
func (l *leader) logFailure(ctx context.Context, id txn.ID, failure error, trace *txn.Tracer) (*txn.Decided, error) {
	switch txn.CodeOf(failure) {
	case txn.Aborted, txn.Unavailable, txn.ConditionFailed, txn.Moved:
		entry := l.proposeFence(&decision{ID: id, Outcome: txn.Aborting(failure)})
		return l.awaitRecord(ctx, id, entry, failpoint.ShardAfterFence, trace)
	default:
		return nil, failure
	}
}

// awaitRecord returns the outcome that stands once the entry has been applied.
func (l *leader) awaitRecord(ctx context.Context, id txn.ID, entry *replica.Proposal, applied failpoint.Point, trace *txn.Tracer) (*txn.Decided, error) {
	start := trace.Now()
	outcome, err := entry.Wait(ctx)
	if err != nil {
		return nil, err
	}
	l.hit(applied, id)
	trace.End(txn.Span{Stage: txn.StageDecide, Group: l.lead.Group(), Index: uint64(entry.Index()), Start: start, Failed: outcome.Verdict != txn.Commit})
	return &txn.Decided{Outcome: outcome, Spans: trace.Spans()}, nil
}

// sealAndPropose does all that comes before the wait for the log.
func (l *leader) sealAndPropose(ctx context.Context, req *CommitRequest, trace *txn.Tracer) (*replica.Proposal, error) {
	l.hit(failpoint.ShardOnePhaseBeforeSeal, req.Txn.Age.ID)
	h, err := l.pin(ctx, req)
	if err == nil {
		err = l.orRelease(h, l.evaluatePinned(h, req.Writes))
	}
	trace.End(txn.Span{Stage: txn.StageSeal, Group: l.lead.Group(), Failed: err != nil})
	if err != nil {
		return nil, err
	}
	l.hit(failpoint.ShardOnePhaseAfterSeal, req.Txn.Age.ID)
	return l.stampAndPropose(h, trace)
}

// evaluatePinned needs no mutex: only its own commit uses a pinned holder's writes.
func (l *leader) evaluatePinned(h *holder, writes Writes) error {
	e, err := l.evaluate(writes)
	if unmet := cmp.Or(h.unmet, e.unmet); err == nil && unmet != nil {
		return unmet
	}
	h.writes = e.writes
	return err
}

// orRelease frees a pinned holder's locks if err keeps it from being proposed.
func (l *leader) orRelease(h *holder, err error) error {
	if err != nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.locks.Release(&h.Holder, lossOf(txn.Aborting(err)))
	}
	return err
}

// pin takes the write locks. Then the transaction needs no other lock anywhere,
// so there is no reason to let it be wounded.
func (l *leader) pin(ctx context.Context, req *CommitRequest) (*holder, error) {
	if err := l.owns(req.Writes.List); err != nil {
		return nil, txn.AsError(err).Because(txn.CauseLocksLost, nil)
	}
	for {
		var pinned *holder
		err := l.withHolder(ctx, &req.Txn, func(h *holder) error {
			err := l.acquireWrites(ctx, h, req.Writes.List)
			if h.Phase == locks.Pinned {
				// A copy of this request is ahead: let it end, then look again.
				return l.await(ctx, &h.Holder)
			}
			if err == nil {
				l.locks.Cancel(&h.Holder)
				h.Phase, pinned = locks.Pinned, h
			}
			return err
		})
		if pinned != nil || err != nil {
			return pinned, err
		}
	}
}

func (l *leader) stampAndPropose(h *holder, trace *txn.Tracer) (*replica.Proposal, error) {
	start := trace.Now()
	at, err := l.config.Timestamp(l.lead.Context())
	trace.End(txn.Span{Stage: txn.StageTimestamp, Start: start, Failed: err != nil})
	if err != nil {
		return nil, l.orRelease(h, err)
	}
	l.hit(failpoint.ShardOnePhaseAfterTimestamp, h.Age.ID)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.locks.AssertExclusive(&h.Holder, h.writes)
	in, pace := h.intend(at), replica.Prompt
	if in.bulky() {
		pace = replica.OwnEntry
	}
	h.entry = l.propose(command{Commit: in}, pace, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		// An earlier copy, or a fence, may have got there first.
		outcome := h.entry.Outcome()
		l.free(h, outcome.Verdict == txn.Commit && outcome.Timestamp == at)
	})
	return h.entry, nil
}

// fence makes sure that the transaction never commits on this shard alone,
// unless it has, and returns the outcome that stands.
func (l *leader) fence(ctx context.Context, req *FenceRequest) (*FenceReply, error) {
	if err := l.lead.WaitForRoom(ctx); err != nil {
		return nil, err
	}
	d := &req.Decision
	abort := d.Outcome
	abort.Verdict = txn.Abort
	outcome, err := l.proposeFence(&decision{ID: d.ID, Outcome: abort, Lasting: req.Lasting}).Wait(ctx)
	if err == nil {
		l.hit(failpoint.ShardAfterFence, d.ID)
	}
	return &FenceReply{Outcome: outcome, Generation: l.shape.Generation, Inherited: l.shape.Inherited}, err
}

func (l *leader) proposeFence(abort *decision) *replica.Proposal {
	l.hit(failpoint.ShardBeforeFence, abort.ID)
	l.drop(abort.ID, txn.Aborted.Errorf("it was resolved as aborted").Because(txn.CauseResolved, nil))
	return l.propose(command{Fence: abort}, replica.Prompt, nil)
}
