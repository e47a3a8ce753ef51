package gateway

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// transaction is an open transaction. It serves one request at a time.
type transaction struct {
	gateway     *Gateway
	age         txn.Age
	kind        kind
	idleTimeout time.Duration
	idleTicks   atomic.Int64 // since its last request
	silentTicks atomic.Int64 // since its last request or KeepAlive
	readAt      atomic.Int64 // the time of its snapshot, if it reads without locks
	reserved    int          // its part of gateway.buffered, under the gateway's mutex
	writeStats  writeStats

	// The request being served holds turn, which guards the rest of this group.
	turn      tasks.Mutex
	ended     *ending
	buffer    buffer
	reads     readSet
	readBytes int
	answers   answers

	mu     sync.Mutex
	shards []txn.GroupID           // the shards that were asked for locks
	tokens []txn.Token             // one for each of shards, and zero until it has answered
	cancel context.CancelCauseFunc // of the request being served
}

func (t *transaction) busy() bool { return t.turn.Locked() }

// takeTurn locks t.turn, and reports whether it did. It heeds ctx only if it has to
// wait, because a request that has just opened the transaction must not be
// answered as if it had done nothing.
func (t *transaction) takeTurn(ctx context.Context) bool {
	return t.turn.TryLock() || t.turn.LockContext(ctx) == nil
}

// run buffers the step's writes and calls fn, unless the transaction has ended.
func (t *transaction) run(ctx context.Context, step *wire.Step, fn func(context.Context) error) (*ending, error) {
	if !t.takeTurn(ctx) {
		return nil, txn.NotSent.Errorf("another request of this transaction is still running")
	}
	defer func() {
		t.idleTicks.Store(0)
		t.silentTicks.Store(0)
		t.turn.Unlock()
	}()
	if t.ended != nil {
		return t.ended, nil
	}
	if err := t.accept(step); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	t.mu.Lock()
	t.cancel = cancel
	t.mu.Unlock()
	return nil, fn(ctx)
}

var errRollingBack = errors.New("the transaction is being rolled back")

// interrupt cancels the request being served, which may be waiting for a lock.
func (t *transaction) interrupt() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.cancel != nil {
		t.cancel(errRollingBack)
	}
}

// end records how the transaction ended, and takes it out of the gateway's table.
// It frees no locks.
func (t *transaction) end(e *ending) {
	t.ended = e
	t.buffer, t.reads = buffer{}, readSet{}
	t.observeEnd(e)
	// The client of an owned transaction hears how it ends, unless it was left idle.
	expired := e.err != nil && txn.AsError(e.err).Cause == txn.CauseExpired
	t.gateway.remove(t, e, t.kind == attached || expired)
}

// abort ends a transaction whose commit was never sent, and frees its locks.
func (t *transaction) abort(why error) {
	t.end(&ending{err: why})
	t.release()
}

// fail aborts the transaction over a request that a shard did not grant. A failed
// condition is a read, and is believed only if the transaction's locks have held.
func (t *transaction) fail(ctx context.Context, err error) error {
	if txn.CodeOf(err) == txn.ConditionFailed {
		if lost := t.validate(ctx); lost != nil {
			err = lost
		}
	}
	if txn.CodeOf(err) == txn.Moved {
		err = txn.Aborted.Recode(err).Because(txn.CauseLocksLost, nil)
	}
	err = unavailable(err)
	if ctx.Err() != nil && txn.CodeOf(err) == txn.Unavailable {
		err = txn.Aborted.Errorf("it was cancelled, or ran out of time, while waiting for a lock or a leader").Because(txn.CauseCancelled, nil)
	}
	t.abort(err)
	return err
}

func (t *transaction) rollback(ctx context.Context, req *wire.RollbackRequest) error {
	if req.Resolved {
		t.abort(txn.Aborted.Errorf("it was resolved as aborted").Because(txn.CauseResolved, nil))
		return nil
	}
	if req.Validate {
		if err := t.validate(ctx); err != nil {
			return t.fail(ctx, err)
		}
	}
	t.end(&ending{err: txn.Aborted.Errorf("it was rolled back"), rolledBack: true})
	t.release()
	return nil
}
