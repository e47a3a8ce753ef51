package client

import (
	"context"
	"errors"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// Update runs fn in an owned transaction and commits it, starting over with a
// new id and the same age whenever an attempt certainly applied nothing.
func (c *Client) Update(ctx context.Context, fn func(*Txn) error, options ...TxnOption) (txn.Timestamp, error) {
	settings, err := newTxnSettings(options)
	if err != nil {
		return 0, err
	}
	u := update{client: c, settings: settings, fn: fn}
	err = c.retry(ctx, true, func() error { return u.attempt(ctx) })
	if u.finalErr != nil {
		return 0, u.finalErr
	}
	return u.committedAt, err
}

// update is what one call of Update keeps from one attempt to the next.
type update struct {
	client   *Client
	settings txnSettings
	fn       func(*Txn) error

	since       txn.Timestamp // the age of every attempt
	memory      *writeMemory  // of the latest attempt
	losses      int           // of optimistic attempts
	committedAt txn.Timestamp
	// finalErr ends the attempts, whatever its code. It is fn's own error, once the
	// reads behind it are validated, or an idle timeout, which a rerun would repeat.
	finalErr error
}

func (u *update) attempt(ctx context.Context) error {
	t, err := u.client.newAttempt(ctx, u.since, u.settings)
	if err != nil {
		return err
	}
	u.since = t.since
	if !u.settings.optimistic {
		u.memory = u.memory.next()
		t.memory = u.memory
	}
	start := time.Now()
	err = u.run(ctx, t)
	switch {
	case errors.Is(err, errIdle):
		u.finalErr = err
		return nil
	case u.settings.optimistic && errors.Is(err, txn.Aborted):
		u.losses++
		tasks.Sleep(ctx, optimisticPause(u.losses, time.Since(start)))
	}
	return err
}

// run calls fn and ends the transaction.
func (u *update) run(ctx context.Context, t *Txn) (err error) {
	defer func() { _ = t.Rollback(ctx) }() // does nothing once it has ended
	failure := u.fn(t)
	if failure == nil {
		u.committedAt, err = t.Commit(ctx)
		return err
	}
	err = t.validate(ctx)
	// fn's error stands if its reads were current, or if it only reports a failure
	// of the transaction that a rerun would not mend.
	if err == nil || errors.Is(failure, err) && !retryable(err) {
		u.finalErr = failure
		return nil
	}
	return err
}

func retryable(err error) bool {
	code := txn.CodeOf(err)
	return code == txn.Aborted || code == txn.Unavailable
}

// validate ends the transaction, and fails unless everything that it read was
// current at one moment. A transaction that lost a lock may have seen half of
// another, and an error drawn from that must not be believed.
func (t *Txn) validate(ctx context.Context) error {
	t.lock()
	defer t.unlock()
	if t.state != stateOpen {
		return t.failure
	}
	if !t.hasRead || t.home.Load() == nil {
		return nil
	}
	// A caller that cancels and then returns an error wants that error.
	limited, cancel := context.WithTimeout(context.WithoutCancel(ctx), 3*rollbackTime)
	defer cancel()
	_, err := wire.Rollback.Call(limited, t.home.Load(), &wire.RollbackRequest{ID: t.id, Validate: true, Unsent: true})
	if err != nil {
		return t.fail(ctx, err)
	}
	t.finish(stateRolledBack)
	return nil
}

// Apply commits the writes as one transaction.
func (c *Client) Apply(ctx context.Context, writes ...txn.Write) (txn.Timestamp, error) {
	if _, err := txn.CheckWrites(0, writes...); err != nil {
		return 0, err
	}
	return c.Update(ctx, func(t *Txn) error { return t.writeAll(writes) })
}
