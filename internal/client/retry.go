package client

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// retry repeats attempt for as long as it fails in a way that applied nothing and
// may be temporary: the cluster is unavailable or, with afterAbort, the attempt was
// aborted.
func (c *Client) retry(ctx context.Context, afterAbort bool, attempt func() error) error {
	_, hasDeadline := ctx.Deadline()
	var unavailableSince time.Time
	if err := ctx.Err(); err != nil {
		return err
	}
	for n := 0; ; n++ {
		err := attempt()
		if err == nil {
			return nil
		}
		var ceiling time.Duration
		switch code := txn.CodeOf(err); {
		case code == txn.Aborted && afterAbort:
			unavailableSince = time.Time{}
			ceiling = 250 * time.Microsecond << min(n, 6)
		case code == txn.Unavailable || rpc.Undelivered(err):
			err = txn.Unavailable.Recode(err)
			if unavailableSince.IsZero() {
				unavailableSince = time.Now()
			} else if !hasDeadline && time.Since(unavailableSince) > c.settings.RetryFor {
				return err
			}
			ceiling = 2 * time.Millisecond << min(n, 6)
		default:
			return err
		}
		if c.closed() {
			return errClosed
		}
		if !tasks.Sleep(ctx, rand.N(ceiling)) {
			return withContext(ctx, err)
		}
	}
}

// withContext makes err match the context's error too, if the context has ended.
func withContext(ctx context.Context, err error) error {
	if cause := ctx.Err(); cause != nil && !errors.Is(err, cause) {
		return fmt.Errorf("%w (%w)", err, cause)
	}
	return err
}

// call sends a request that is safe to repeat, to whichever node serves it.
func call[Q, R any](ctx context.Context, c *Client, m rpc.Method[Q, R], q *Q) (*R, error) {
	return callAt(ctx, c, 0, m, q)
}

// callAt is like call, but its first attempt goes to the given node if it can.
func callAt[Q, R any](ctx context.Context, c *Client, node txn.NodeID, m rpc.Method[Q, R], q *Q) (reply *R, err error) {
	var previous error  // of the attempt before this one
	unanswered := false // whether an earlier attempt may have been carried out
	err = c.retry(ctx, false, func() error {
		s, err := c.sessionAt(ctx, node)
		node = 0
		if err == nil {
			reply, err = m.Call(ctx, s, q)
		}
		if err == nil {
			return nil
		}
		if unanswered && errors.Is(err, txn.Denied) {
			// Denied would say that nothing was done.
			err = txn.NoReply.Recode(err)
		}
		unanswered = unanswered || errors.Is(err, txn.NoReply)
		cutShort := ctx.Err() != nil && rpc.Undelivered(err)
		switch {
		case cutShort && previous != nil:
			return previous // It says more than that the deadline has passed.
		case cutShort && errors.Is(ctx.Err(), context.Canceled):
			// The error must not name a node, since none is to blame.
			err = txn.CodeOf(err).Errorf("the call was cancelled before it was answered")
		}
		previous = err
		return err
	})
	return reply, err
}
