package shard

import (
	"context"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard/internal/locks"
	"github.com/kvd-db/kvd/txn"
)

// prepare votes.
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
	entry, err := l.promise(req)
	return func() (*Vote, error) {
		var vote Vote
		if entry != nil {
			if _, err = entry.Wait(ctx); err == nil {
				vote.Index = uint64(entry.Index())
			}
		}
		if err != nil {
			return nil, err
		}
		l.hit(failpoint.ShardAfterPrepare, req.ID)
		return &vote, nil
	}
}

// voteAsReader has nothing to promise: it checks the locks, which have now been
// held past the timestamp, and lets them go.
func (l *leader) voteAsReader(ctx context.Context, req *PrepareRequest) error {
	if err := l.check(ctx, req.ID, req.Token); err != nil {
		return err
	}
	l.drop(req.ID, nil)
	l.hit(failpoint.ShardAfterReadOnlyVote, req.ID)
	return nil
}

// promise pins a sealed transaction and proposes its PREPARE, once.
func (l *leader) promise(req *PrepareRequest) (*replica.Proposal, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	h, err := l.find(req.ID, req.Token)
	if err != nil {
		return nil, err
	}
	if h.Phase == locks.Sealed && h.ready {
		h.Phase, h.silence = locks.Pinned, 0
		l.locks.AssertExclusive(&h.Holder, h.writes)
		in := h.intend(req.Timestamp)
		in.Coordinator, in.Writers = req.Coordinator, req.Writers
		h.entry = l.propose(command{Prepare: in}, replica.Prompt, nil)
	}
	if !h.prepared() || h.Timestamp != req.Timestamp {
		return nil, txn.Aborted.Errorf("it was not sealed on shard %d", l.lead.Group())
	}
	return h.entry, nil
}

// intend gives a pinned holder its timestamp, which frees earlier snapshots.
func (h *holder) intend(at txn.Timestamp) *intent {
	h.Timestamp = at
	h.Notify()
	h.intent = &intent{ID: h.Age.ID, Token: h.token, Timestamp: at, Staged: h.staged > 0, Writes: h.writes}
	return h.intent
}

// finish carries out decisions, and returns once no record of their transactions
// can be left in doubt here.
func (l *leader) finish(ctx context.Context, req *FinishRequest) (_ *FinishReply, err error) {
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
		if entry := l.conclude(d); entry != nil {
			entries = append(entries, entry)
		} else {
			l.drop(d.ID, lossOf(d.Outcome))
		}
	}
	if len(entries) < len(req.Decisions) {
		// A deposed leader would not know of a PREPARE that its successor
		// logged, and its answer would let the coordinator forget the decision.
		err = l.lead.Confirm(ctx)
	}
	for i := 0; i < len(entries) && err == nil; i++ {
		_, err = entries[i].Wait(ctx)
	}
	if err != nil {
		return nil, err
	}
	for _, d := range req.Decisions {
		l.hit(failpoint.ShardAfterFinish, d.ID)
	}
	return &FinishReply{Keys: l.shape.Keys}, nil
}

func lossOf(o txn.Outcome) *txn.Error {
	if o.Reason == "" {
		return nil
	}
	return txn.Aborted.Errorf("%s", o.Reason).Because(o.Cause, o.Key)
}

// completion is a FINISH that is on its way into the log.
type completion interface {
	// Wait returns once it has been applied.
	Wait(context.Context) (txn.Outcome, error)
}

func finishCommand(id txn.ID, verdict txn.Verdict) command {
	return command{Finish: &decision{ID: id, Outcome: txn.Outcome{Verdict: verdict}}}
}

// conclude proposes FINISH for a prepared transaction, and returns nil for any other.
//
// The decision is already durable, so the locks go at once and FINISH rides
// along with later entries. That is safe because the new values are readable
// from unapplied, and whatever takes these locks next is logged after FINISH.
// Bulky writes are not in memory, so a commit of those keeps its locks until applied.
func (l *leader) conclude(d *Decision) completion {
	l.mu.Lock()
	defer l.mu.Unlock()
	h := l.holders[d.ID]
	if entry := l.finishing[d.ID]; entry != nil || h == nil || !h.prepared() {
		return entry
	}
	in, verdict := h.intent, d.Outcome.Verdict
	if verdict == txn.Commit && d.Outcome.Timestamp != in.Timestamp {
		// The transaction committed earlier, and a copy of its client's
		// requests has prepared it again.
		verdict = txn.Abort
	}
	if verdict == txn.Commit && in.bulky() {
		l.finishing[d.ID] = l.beginBulkCommit(h)
		return l.finishing[d.ID]
	}
	var visible []txn.Write
	if verdict == txn.Commit {
		visible = in.Writes
	}
	entry := l.propose(finishCommand(d.ID, verdict), replica.Lazy, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.finishing, in.ID)
		for _, w := range visible {
			if l.unapplied[string(w.Key)].at == in.Timestamp {
				delete(l.unapplied, string(w.Key))
			}
		}
	})
	l.finishing[d.ID] = entry
	for _, w := range visible {
		l.unapplied[string(w.Key)] = unappliedWrite{txn.Value{Found: w.Op == txn.Put, Data: w.Value}, in.Timestamp, entry}
	}
	l.free(h, verdict == txn.Commit)
	return entry
}

// free releases the locks of a transaction whose fate is known, once.
func (l *leader) free(h *holder, committed bool) {
	if committed && h.Phase != locks.Released {
		for _, w := range h.intent.Writes {
			l.traffic.note(w.Key)
		}
		l.cache.committed(h.intent)
	}
	h.decided = true
	l.locks.Release(&h.Holder, nil)
}
