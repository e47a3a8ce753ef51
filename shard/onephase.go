package shard

import (
	"cmp"
	"context"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/txn"
)

// onePhaseCommit is the protocol for a transaction that touches only this shard. It
// takes the write locks, gets a timestamp, and logs one entry.
//
// Whatever outcome it answers is the record in the log, even after a failure. An
// earlier copy of the request may have committed, which is one way to have lost
// the locks.
func (l *leader) onePhaseCommit(ctx context.Context, req *CommitRequest) (*txn.Decided, error) {
	if err := l.lead.WaitForRoom(ctx); err != nil {
		return nil, err
	}
	id := req.Txn.Age.ID
	trace := txn.NewTracer(req.Trace)

	earlier, err := l.earlierOutcome(ctx, id)
	if err != nil {
		return l.logAbort(ctx, id, err, trace)
	}
	if earlier.Verdict != txn.Undecided {
		return &txn.Decided{Outcome: earlier}, nil
	}

	l.hit(failpoint.ShardOnePhaseBeforeSeal, id)
	h, writes, err := l.pinAndEvaluate(ctx, req)
	trace.End(txn.Span{Stage: txn.StageSeal, Group: l.lead.Group(), Failed: err != nil})
	if err != nil {
		return l.logAbort(ctx, id, err, trace)
	}
	l.hit(failpoint.ShardOnePhaseAfterSeal, id)

	start := trace.Now()
	at, err := l.config.Timestamp(l.lead.Context())
	trace.End(txn.Span{Stage: txn.StageTimestamp, Start: start, Failed: err != nil})
	if err != nil {
		l.releasePinned(h, err)
		return l.logAbort(ctx, id, err, trace)
	}
	l.hit(failpoint.ShardOnePhaseAfterTimestamp, id)

	entry := l.proposeCommit(h, at, writes)
	return l.awaitOutcome(ctx, id, entry, failpoint.ShardOnePhaseAfterCommit, trace)
}

// pinAndEvaluate returns the pinned holder, and the puts and deletions to log. If it
// fails, it leaves nothing pinned.
func (l *leader) pinAndEvaluate(ctx context.Context, req *CommitRequest) (*holder, []txn.Write, error) {
	h, err := l.pin(ctx, req)
	if err != nil {
		return nil, nil, err
	}
	e, err := l.evaluate(req.Writes)
	if err != nil {
		l.releasePinned(h, err)
		return nil, nil, err
	}
	// A pinned holder stages no more chunks, so h.unmet can be read without mu.
	if unmet := cmp.Or(h.unmet, e.unmet); unmet != nil {
		l.releasePinned(h, unmet)
		return nil, nil, unmet
	}
	return h, e.writes, nil
}

// pin takes the write locks. The transaction then needs no other lock anywhere,
// so there is no reason to let it be wounded.
func (l *leader) pin(ctx context.Context, req *CommitRequest) (*holder, error) {
	if !l.servesWrites(req.Writes.List) {
		return nil, txn.AsError(l.moved()).Because(txn.CauseLocksLost, nil)
	}
	for {
		var pinned *holder
		err := l.withHolder(ctx, &req.Txn, func(h *holder) error {
			err := l.acquireWritesLocked(ctx, h, req.Writes.List)
			if h.woundProof() {
				// A copy of this request is ahead. Let it end, and then look again.
				return l.awaitLocked(ctx, &h.Holder)
			}
			if err != nil {
				return err
			}
			l.locks.Cancel(&h.Holder) // A pinned holder may wait for no lock.
			h.pin()
			pinned = h
			return nil
		})
		if pinned != nil || err != nil {
			return pinned, err
		}
	}
}

// releasePinned frees the locks of a commit that has failed before its proposal.
func (l *leader) releasePinned(h *holder, failure error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.locks.Release(&h.Holder, lossOf(txn.Aborting(failure)))
}

// proposeCommit proposes the transaction's entry. The locks are freed once the entry
// has been applied, whether or not anybody still waits for it.
func (l *leader) proposeCommit(h *holder, at txn.Timestamp, writes []txn.Write) *replica.Proposal {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.locks.AssertExclusive(&h.Holder, writes)
	in := h.commitAt(at, writes)
	pace := replica.Prompt
	if in.bulky() {
		pace = replica.OwnEntry
	}
	entry := l.propose(command{Commit: in}, pace, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		// An earlier copy, or a fence, may have reached the log first.
		outcome := h.entry.Outcome()
		l.releaseDecidedLocked(h, outcome.Verdict == txn.Commit && outcome.Timestamp == at)
	})
	h.setEntry(entry)
	return entry
}

// logAbort fences the transaction, if the failure is one that ends it, and returns
// the outcome that stands. That this Lead can log the fence also proves that the
// values on which a condition failed were current.
func (l *leader) logAbort(ctx context.Context, id txn.ID, failure error, trace *txn.Tracer) (*txn.Decided, error) {
	switch txn.CodeOf(failure) {
	case txn.Aborted, txn.Unavailable, txn.ConditionFailed, txn.Moved:
		entry := l.proposeFence(&decision{ID: id, Outcome: txn.Aborting(failure)})
		return l.awaitOutcome(ctx, id, entry, failpoint.ShardAfterFence, trace)
	default:
		return nil, failure
	}
}

// awaitOutcome returns the outcome that stands once the entry has been applied.
func (l *leader) awaitOutcome(ctx context.Context, id txn.ID, entry *replica.Proposal, applied failpoint.Point, trace *txn.Tracer) (*txn.Decided, error) {
	start := trace.Now()
	outcome, err := entry.Wait(ctx)
	if err != nil {
		return nil, err
	}
	l.hit(applied, id)
	trace.End(txn.Span{Stage: txn.StageDecide, Group: l.lead.Group(), Index: uint64(entry.Index()), Start: start, Failed: outcome.Verdict != txn.Commit})
	return &txn.Decided{Outcome: outcome, Spans: trace.Spans()}, nil
}
