package gateway

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// releaseTime bounds telling a shard to free locks, which would expire anyway.
const releaseTime = 500 * time.Millisecond

// transaction is an open transaction. It serves one request at a time.
type transaction struct {
	gateway     *Gateway
	age         txn.Age
	kind        kind
	idleTimeout time.Duration
	idleTicks   atomic.Int64 // since its last request
	silentTicks atomic.Int64 // since that, or since its client last kept it alive
	readAt      atomic.Int64 // its snapshot, if it reads without locks
	reserved    int          // under the gateway's mutex
	tally       tally

	// The request being served holds turn, which guards the rest of this group.
	turn      chan struct{}
	ended     *ending
	buffer    buffer
	reads     readSet
	readBytes int
	answers   answers

	mu     sync.Mutex
	shards []txn.GroupID // asked for locks, in the order of tokens
	tokens []txn.Token
	cancel context.CancelCauseFunc // of the request being served
}

func (t *transaction) busy() bool { return len(t.turn) > 0 }

// takeTurn gives up only if it has to wait. A request that has just opened the
// transaction must not be answered as if it had done nothing.
func (t *transaction) takeTurn(ctx context.Context) bool {
	if t.tryTurn() {
		return true
	}
	select {
	case t.turn <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	}
}

func (t *transaction) tryTurn() bool {
	select {
	case t.turn <- struct{}{}:
		return true
	default:
		return false
	}
}

// run buffers the step's writes and calls fn, unless the transaction has ended.
func (t *transaction) run(ctx context.Context, step *wire.Step, fn func(context.Context) error) (*ending, error) {
	if !t.takeTurn(ctx) {
		return nil, txn.NotSent.Errorf("another request of this transaction is still running")
	}
	defer func() {
		t.idleTicks.Store(0)
		t.silentTicks.Store(0)
		<-t.turn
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

// claim returns what to send to a shard, and notes that it may hold locks there.
func (t *transaction) claim(i txn.GroupID) shard.TxnRef {
	t.mu.Lock()
	defer t.mu.Unlock()
	at := slices.Index(t.shards, i)
	if at < 0 {
		at, t.shards, t.tokens = len(t.shards), append(t.shards, i), append(t.tokens, txn.Token{})
	}
	return shard.TxnRef{Age: t.age, Token: t.tokens[at]}
}

func (t *transaction) granted(i txn.GroupID, token txn.Token) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.tokens[slices.Index(t.shards, i)] = token
}

// unheard returns the shards that were asked for locks and gave no token. A
// cancelled read may hold locks there all the same.
func (t *transaction) unheard() (shards []txn.GroupID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for at, token := range t.tokens {
		if token.IsZero() {
			shards = append(shards, t.shards[at])
		}
	}
	return shards
}

// visited returns the shards that were asked for locks. The list only grows.
func (t *transaction) visited() []txn.GroupID {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.shards
}

func (t *transaction) end(e *ending) {
	t.ended, t.buffer, t.reads = e, buffer{}, readSet{}
	t.observeEnd(e)
	t.gateway.remove(t, e, t.kind == explicit)
}

// abort ends a transaction whose commit was never sent, and frees its locks.
func (t *transaction) abort(why error) {
	t.end(&ending{err: why})
	t.release()
}

func (t *transaction) release() { t.releaseAt(t.visited()) }

func (t *transaction) releaseAt(shards []txn.GroupID) {
	ctx, cancel := context.WithTimeout(t.gateway.Tasks.Context(), releaseTime)
	defer cancel()
	_ = t.gateway.Tasks.Each(len(shards), func(n int) error {
		_, err := shard.Release.Call(ctx, t.gateway.Router.To(shards[n]), &shard.TxnRef{Age: t.age})
		return err
	})
}

// fail aborts the transaction over a request that a shard did not grant. A failed
// condition is a read, and is believed only if the transaction's locks have held.
func (t *transaction) fail(ctx context.Context, err error) error {
	if txn.CodeOf(err) == txn.ConditionFailed {
		err = cmp.Or(t.validate(ctx), err)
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

// validate has each shard confirm that it leads, and that the locks have held.
func (t *transaction) validate(ctx context.Context) error {
	shards := t.visited()
	return t.gateway.Tasks.Each(len(shards), func(n int) error {
		claim := t.claim(shards[n])
		if claim.Token.IsZero() {
			return nil // it answered nothing
		}
		_, err := shard.Validate.Call(ctx, t.gateway.Router.To(shards[n]), &claim)
		return err
	})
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

// expire aborts the transaction for idleness, unless it has come into use.
func (t *transaction) expire() {
	if !t.tryTurn() {
		return
	}
	defer func() { <-t.turn }()
	if t.ended == nil {
		t.kind = explicit // so that the reason is remembered
		t.end(&ending{err: txn.Aborted.Errorf("it was idle for more than %v", t.idleTimeout).Because(txn.CauseExpired, nil)})
		t.gateway.Tasks.Go(t.release)
	}
}
