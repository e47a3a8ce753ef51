package shard

import (
	"context"
	"runtime"
	"time"

	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard/internal/locks"
	"github.com/kvd-db/kvd/txn"
)

// This file is how requests find their transaction's holder, take locks, and free them.

var errStale = txn.Aborted.Errorf("the request is older than the transaction's commit")

// withHolder runs fn under mu with the transaction's holder. A transaction that is
// wounded before it has had any answer from this shard has seen nothing here,
// so it starts over with a new token instead of aborting.
func (l *leader) withHolder(ctx context.Context, ref *TxnRef, fn func(*holder) error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for {
		if err := l.lead.Err(); err != nil {
			return err
		}
		if ctx.Err() != nil {
			return txn.NoReply.Errorf("the request was cancelled")
		}
		h, err := l.findOrAddLocked(ref)
		if err != nil {
			return err
		}
		h.touch()
		err = fn(h)
		startOver := err != nil && h.Wounded() && ref.Token.IsZero()
		if !startOver {
			return err
		}
	}
}

// findOrAddLocked returns the transaction's holder. It adds one only for a
// transaction that has no token yet.
func (l *leader) findOrAddLocked(ref *TxnRef) (*holder, error) {
	id := ref.Age.ID
	if !ref.Token.IsZero() {
		return l.findLocked(id, ref.Token)
	}
	if h := l.holders[id]; h != nil {
		return h, nil
	}
	if l.ended.Get(id) {
		return nil, txn.Aborted.Errorf("it has ended").Because(txn.CauseCancelled, nil)
	}
	l.serial++
	h := newHolder(ref.Age, txn.Token{Lead: uint64(l.lead.First()), Serial: l.serial})
	l.holders[id] = h
	return h, nil
}

// findLocked returns the holder that a token was issued to, if it still has its locks.
func (l *leader) findLocked(id txn.ID, token txn.Token) (*holder, error) {
	if h := l.holders[id]; h != nil && h.token == token && !token.IsZero() {
		return h, nil
	}
	return nil, l.lossLocked(id)
}

// lossLocked returns the error that tells a transaction why it has lost its locks.
func (l *leader) lossLocked(id txn.ID) error {
	if why := l.losses.Get(id); why != nil {
		return why
	}
	return txn.Aborted.Errorf("it lost its locks on shard %d, most likely to a change of leader, a split or a merge", l.lead.Group()).Because(txn.CauseLocksLost, nil)
}

// acquireLocked waits until h has the lock.
func (l *leader) acquireLocked(ctx context.Context, h *holder, lock txn.Lock) error {
	queued := false
	for {
		if h.state == stateReleased {
			return l.lossLocked(h.Age.ID)
		}
		if h.state != stateOpen {
			return errStale
		}
		// The table is asked again after each wait, because a copy of this request
		// may have queued, or cancelled, in its place.
		if !h.Waiting() {
			if err := l.locks.Afford(&h.Holder, lock); err != nil {
				return err
			}
			if l.locks.Acquire(&h.Holder, lock) {
				return nil
			}
			queued = true
		}
		if err := l.awaitGrantLocked(ctx, h); err != nil {
			if queued {
				l.locks.Cancel(&h.Holder)
			}
			return err
		}
	}
}

// awaitGrantLocked is awaitLocked for a holder that is queued for a lock. It times the wait.
func (l *leader) awaitGrantLocked(ctx context.Context, h *holder) error {
	start := time.Now()
	l.lockWaits[&start] = struct{}{}
	err := l.awaitLocked(ctx, &h.Holder)
	delete(l.lockWaits, &start)
	if l.config.LockWaited != nil {
		l.config.LockWaited(time.Since(start))
	}
	return err
}

func (l *leader) acquireWritesLocked(ctx context.Context, h *holder, writes []txn.Write) error {
	if len(writes) == 0 && h.state != stateOpen {
		return errStale
	}
	for _, w := range writes {
		if err := l.acquireLocked(ctx, h, w.Lock()); err != nil {
			return err
		}
	}
	return nil
}

// tryAcquireLocked takes a lock if that needs no wait. The holder must not be waiting.
func (l *leader) tryAcquireLocked(h *holder, lock txn.Lock) bool {
	if l.locks.Afford(&h.Holder, lock) == nil && l.locks.Acquire(&h.Holder, lock) {
		return true
	}
	l.locks.Cancel(&h.Holder)
	return false
}

// tryAcquireWritesLocked takes the write locks if none of them has to be waited for.
func (l *leader) tryAcquireWritesLocked(h *holder, writes []txn.Write) bool {
	// A request that is still queued is a late copy of a read, and nobody awaits its answer.
	l.locks.Cancel(&h.Holder)
	for _, w := range writes {
		if !l.tryAcquireLocked(h, w.Lock()) {
			return false
		}
	}
	return h.state == stateOpen
}

// confirmLocks succeeds if the transaction has held its locks from their grant until
// now, at a leader that has not been replaced.
func (l *leader) confirmLocks(ctx context.Context, id txn.ID, token txn.Token) error {
	if err := l.lead.Confirm(ctx); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	_, err := l.findLocked(id, token)
	return err
}

func (l *leader) validate(ctx context.Context, ref *TxnRef) (*rpc.Empty, error) {
	return nil, l.confirmLocks(ctx, ref.Age.ID, ref.Token)
}

func (l *leader) release(_ context.Context, ref *TxnRef) (*rpc.Empty, error) {
	l.mu.Lock()
	l.ended.Add(ref.Age.ID, true)
	l.mu.Unlock()
	l.drop(ref.Age.ID, nil)
	return nil, nil
}

// drop frees a transaction's locks, unless an entry depends on them.
func (l *leader) drop(id txn.ID, why *txn.Error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if h := l.holders[id]; h != nil && !h.woundProof() {
		l.locks.Release(&h.Holder, why)
	}
}

// releaseDecidedLocked frees the locks of a holder whose intent has a known fate.
func (l *leader) releaseDecidedLocked(h *holder, committed bool) {
	if h.state == stateReleased {
		return
	}
	if committed {
		for _, w := range h.intent.Writes {
			l.traffic.note(w.Key)
		}
		l.cache.committed(h.intent)
	}
	h.decide()
	l.locks.Release(&h.Holder, nil)
}

// lossOf returns what a transaction with this outcome is told when it finds its
// locks gone, or nil if the outcome gives no reason.
func lossOf(o txn.Outcome) *txn.Error {
	if o.Reason == "" {
		return nil
	}
	return txn.Aborted.Errorf("%s", o.Reason).Because(o.Cause, o.Key)
}

// onReleaseLocked is called by the lock table for each holder that loses its locks.
func (l *leader) onReleaseLocked(released *locks.Holder) {
	id := released.Age.ID
	h := l.holders[id]
	h.markReleased()
	delete(l.holders, id)
	if h.intent == nil && h.staged > 0 {
		l.propose(command{Discard: &h.token}, replica.Lazy, nil)
	}
	if h.Loss != nil {
		l.losses.Add(id, h.Loss)
	}
	if l.locks.NeedsPruning() && !l.pruning {
		l.pruning = l.config.Tasks.Go(l.prune)
	}
}

// prune clears away a large transaction's locks, and releases mu between the steps.
func (l *leader) prune() {
	for more := true; more; {
		l.mu.Lock()
		l.locks.Prune()
		more = l.locks.NeedsPruning()
		l.pruning = more
		l.mu.Unlock()
		runtime.Gosched()
	}
}

// refundLocks takes the locks of a Lead that has ended off the node's budget.
func (l *leader) refundLocks() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.locks.Refund()
}
