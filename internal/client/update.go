package client

import (
	"context"
	"errors"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// Update runs fn in an owned transaction and commits it, starting over with a
// new id and the same age whenever an attempt certainly applied nothing.
func (c *Client) Update(ctx context.Context, fn func(*Txn) error, options ...TxnOption) (txn.Timestamp, error) {
	var stamp, since txn.Timestamp
	var refusal error // fn's own error, once it is known to rest on true reads
	err := c.retry(ctx, true, func() error {
		t, err := c.newAttempt(ctx, since, options)
		if err != nil {
			return err
		}
		since = t.since
		defer func() { _ = t.Rollback(ctx) }() // for a panic
		if failure := fn(t); failure != nil {
			if ctx.Err() != nil && errors.Is(failure, ErrInterrupted) {
				return ErrAbortedInRead
			}
			if err = t.validate(ctx); err == nil || errors.Is(failure, err) && !retryable(err) {
				refusal, err = failure, nil
			}
			return err
		}
		stamp, err = t.Commit(ctx)
		return err
	})
	if refusal != nil {
		return 0, refusal
	}
	return stamp, err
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
	if t.failure != nil || t.finished || !t.hasRead || t.home.Load() == nil {
		return t.failure
	}
	// A caller that cancels and then returns an error wants that error.
	limited, cancel := context.WithTimeout(context.WithoutCancel(ctx), 3*rollbackTime)
	defer cancel()
	_, err := wire.Rollback.Call(limited, t.home.Load(), &wire.RollbackRequest{ID: t.id, Validate: true, Unsent: true})
	if err != nil {
		return t.fail(ctx, err)
	}
	t.finish()
	return nil
}

// Apply commits the writes as one transaction.
func (c *Client) Apply(ctx context.Context, writes ...txn.Write) (txn.Timestamp, error) {
	if _, err := txn.CheckWrites(0, writes...); err != nil {
		return 0, err
	}
	return c.Update(ctx, func(t *Txn) error {
		for _, w := range writes {
			if err := t.Write(w); err != nil {
				return err
			}
		}
		return nil
	})
}
