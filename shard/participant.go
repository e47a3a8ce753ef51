package shard

import (
	"context"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// This file is a shard's side of two-phase commit: prepare votes, and finish carries
// out the decision. doubt.go is what the shard does if no decision comes.

// prepare votes. A reply is a yes, and an error is a no.
func (l *leader) prepare(ctx context.Context, req *PrepareRequest) (*Vote, error) {
	return l.beginVote(ctx, req)()
}

// beginVote proposes PREPARE, and leaves the wait for it until later, so that
// the votes of a bundle share an entry.
func (l *leader) beginVote(ctx context.Context, req *PrepareRequest) rpc.Later[Vote] {
	l.hit(failpoint.ShardBeforePrepare, req.ID)
	if len(req.Writers) == 0 {
		return func() (*Vote, error) { return nil, l.voteAsReader(ctx, req) }
	}
	entry, err := l.proposePrepare(req)
	if err != nil {
		return func() (*Vote, error) { return nil, err }
	}
	return func() (*Vote, error) {
		var vote Vote
		if entry != nil {
			if _, err := entry.Wait(ctx); err != nil {
				return nil, err
			}
			vote.Index = uint64(entry.Index())
		}
		l.hit(failpoint.ShardAfterPrepare, req.ID)
		return &vote, nil
	}
}

// voteAsReader logs nothing. It checks the locks, which have now been held past the
// timestamp, and frees them. If it is asked again, it therefore votes no.
func (l *leader) voteAsReader(ctx context.Context, req *PrepareRequest) error {
	if err := l.confirmLocks(ctx, req.ID, req.Token); err != nil {
		return err
	}
	l.drop(req.ID, nil)
	l.hit(failpoint.ShardAfterReadOnlyVote, req.ID)
	return nil
}

// proposePrepare proposes a sealed transaction's PREPARE, once. It returns the entry
// to wait for, which is nil if an earlier Lead logged it.
func (l *leader) proposePrepare(req *PrepareRequest) (*replica.Proposal, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	h, err := l.findLocked(req.ID, req.Token)
	if err != nil {
		return nil, err
	}
	if h.state == stateSealed && h.mayVote {
		l.locks.AssertExclusive(&h.Holder, h.writes)
		in := h.prepareAt(req.Timestamp, req.Coordinator, req.Writers)
		h.setEntry(l.propose(command{Prepare: in}, replica.Prompt, nil))
	}
	if !h.state.voted() || h.Timestamp != req.Timestamp {
		return nil, txn.Aborted.Errorf("it was not sealed on shard %d", l.lead.Group())
	}
	return h.entry, nil
}

// finish carries out decisions, and returns once no record of their transactions
// can be left in doubt here.
func (l *leader) finish(ctx context.Context, req *FinishRequest) (*FinishReply, error) {
	if !l.shape.serves() {
		return nil, l.moved()
	}
	var entries []completion
	for i := range req.Decisions {
		d := &req.Decisions[i]
		if d.Outcome.Verdict == txn.Undecided || d.Outcome.Verdict == txn.AwaitsCaller {
			return nil, txn.Invalid.Errorf("there is no decision to finish")
		}
		l.hit(failpoint.ShardBeforeFinish, d.ID)
		if entry := l.proposeFinish(d); entry != nil {
			entries = append(entries, entry)
		} else {
			l.drop(d.ID, lossOf(d.Outcome))
		}
	}
	if len(entries) < len(req.Decisions) {
		// A deposed leader would not know of a PREPARE that its successor
		// logged, and its answer would let the coordinator forget the decision.
		if err := l.lead.Confirm(ctx); err != nil {
			return nil, err
		}
	}
	for _, entry := range entries {
		if _, err := entry.Wait(ctx); err != nil {
			return nil, err
		}
	}
	for _, d := range req.Decisions {
		l.hit(failpoint.ShardAfterFinish, d.ID)
	}
	return &FinishReply{Keys: l.shape.Keys}, nil
}

// completion is a FINISH that is on its way into the log.
type completion interface {
	// Wait returns once the FINISH has been applied.
	Wait(context.Context) (txn.Outcome, error)
}

// unappliedWrite is a committed write whose FINISH is still on its way.
type unappliedWrite struct {
	value  txn.Value
	at     txn.Timestamp
	finish *replica.Proposal
}

func finishCommand(id txn.ID, verdict txn.Verdict) command {
	return command{Finish: &decision{ID: id, Outcome: txn.Outcome{Verdict: verdict}}}
}

// proposeFinish proposes FINISH, once, for a transaction that has voted here. It
// returns nil for any other transaction.
func (l *leader) proposeFinish(d *Decision) completion {
	l.mu.Lock()
	defer l.mu.Unlock()
	if entry := l.finishing[d.ID]; entry != nil {
		return entry
	}
	h := l.holders[d.ID]
	if h == nil || !h.state.voted() {
		return nil
	}
	verdict := d.Outcome.Verdict
	if verdict == txn.Commit && d.Outcome.Timestamp != h.intent.Timestamp {
		// The transaction committed earlier, and a copy of its client's
		// requests has prepared it again.
		verdict = txn.Abort
	}
	var entry completion
	if verdict == txn.Commit && h.intent.bulky() {
		// Bulky writes are not in memory, so their locks stay until they are applied.
		entry = l.beginBulkCommitLocked(h)
	} else {
		entry = l.finishAndReleaseLocked(h, verdict)
	}
	l.finishing[d.ID] = entry
	return entry
}

// finishAndReleaseLocked frees the locks at once, since the decision is already
// durable, and lets FINISH ride along with later entries. That is safe because the
// new values can be read from l.unapplied, and whatever takes these locks next is
// logged after FINISH.
func (l *leader) finishAndReleaseLocked(h *holder, verdict txn.Verdict) *replica.Proposal {
	in := h.intent
	var visible []txn.Write
	if verdict == txn.Commit {
		visible = in.Writes
	}
	entry := l.propose(finishCommand(in.ID, verdict), replica.Lazy, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.finishing, in.ID)
		for _, w := range visible {
			if l.unapplied[string(w.Key)].at == in.Timestamp {
				delete(l.unapplied, string(w.Key))
			}
		}
	})
	for _, w := range visible {
		value := txn.Value{Found: w.Op == txn.Put, Data: w.Value}
		l.unapplied[string(w.Key)] = unappliedWrite{value: value, at: in.Timestamp, finish: entry}
	}
	l.releaseDecidedLocked(h, verdict == txn.Commit)
	return entry
}
