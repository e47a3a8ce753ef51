package shard

import (
	"context"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/txn"
)

// commit seals, stamps and logs a transaction that touches only this shard.
// Whatever it answers is the record in the log: an earlier copy of the request
// may have committed, which is one way to have lost the locks.
func (l *leader) commit(ctx context.Context, req *CommitRequest) (*txn.Outcome, error) {
	if err := l.admit(ctx, req.Writes); err != nil {
		return nil, err
	}
	id := req.Claim.Age.ID
	l.hit(failpoint.ShardAloneBeforeSeal, id)
	h, err := l.pin(ctx, req)
	var entry *replica.Proposal
	if err == nil {
		l.hit(failpoint.ShardAloneAfterSeal, id)
		entry, err = l.stampAndPropose(h)
	}
	if err != nil {
		if code := txn.CodeOf(err); code != txn.Aborted && code != txn.Unavailable {
			return nil, err
		}
		return l.fence(ctx, &Decision{ID: id, Outcome: txn.Outcome{Reason: txn.Detail(err)}})
	}
	outcome, err := entry.Wait(ctx)
	if err != nil {
		return nil, err
	}
	l.hit(failpoint.ShardAloneAfterCommit, id)
	return &outcome, nil
}

// pin takes the write locks. Then the transaction needs no other lock anywhere,
// so there is no reason to let it be wounded.
func (l *leader) pin(ctx context.Context, req *CommitRequest) (*holder, error) {
	for {
		var pinned *holder
		err := l.withHolder(ctx, &req.Claim, func(h *holder) error {
			err := l.acquireWrites(ctx, h, req.Writes)
			if h.Phase == txn.Pinned {
				// A copy of this request is ahead: let it end, then look again.
				return l.await(ctx, &h.Holder)
			}
			if err == nil {
				l.locks.Cancel(&h.Holder)
				h.Phase, h.writes, pinned = txn.Pinned, req.Writes, h
			}
			return err
		})
		if pinned != nil || err != nil {
			return pinned, err
		}
	}
}

func (l *leader) stampAndPropose(h *holder) (*replica.Proposal, error) {
	at, err := l.config.Timestamp(l.lead.Context())
	if err == nil {
		l.hit(failpoint.ShardAloneAfterTimestamp, h.Age.ID)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil {
		l.locks.Release(&h.Holder, txn.Detail(err))
		return nil, err
	}
	in, pace := h.intend(at), replica.Prompt
	if in.bulky() {
		pace = replica.Alone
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
func (l *leader) fence(ctx context.Context, d *Decision) (*txn.Outcome, error) {
	if err := l.lead.WaitForRoom(ctx); err != nil {
		return nil, err
	}
	l.hit(failpoint.ShardBeforeFence, d.ID)
	l.drop(d.ID, "it was resolved as aborted")
	abort := &decision{ID: d.ID, Outcome: txn.Outcome{Verdict: txn.Abort, Reason: d.Outcome.Reason}}
	outcome, err := l.propose(command{Fence: abort}, replica.Prompt, nil).Wait(ctx)
	if err == nil {
		l.hit(failpoint.ShardAfterFence, d.ID)
	}
	return &outcome, err
}
