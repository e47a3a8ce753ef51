package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// ErrUnfinished means that a call lost sight of its change of layout. It has no
// txn.Code, and so promises nothing.
var ErrUnfinished = errors.New("stopped waiting for the change, which goes on if it has begun")

// changeLayout never fails with Unavailable or Closed, which reach users as
// "nothing was applied": any attempt may have started the change.
func changeLayout[Q any](ctx context.Context, c *Client, m rpc.Method[Q, rpc.Empty], q *Q) error {
	_, err := call(ctx, c, m, q)
	switch {
	case !errors.Is(err, txn.Unavailable) && !errors.Is(err, txn.Closed):
		return err
	case ctx.Err() != nil:
		return fmt.Errorf("%w: interrupted, or out of time (%w)", ErrUnfinished, ctx.Err())
	}
	return fmt.Errorf("%w: %s", ErrUnfinished, txn.Detail(err))
}

// These calls return when their change is complete. One that has begun goes on
// if the caller gives up, and each is safe to repeat.

// Split makes a shard start at key, until that boundary is merged by hand.
func (c *Client) Split(ctx context.Context, key []byte) error {
	return changeLayout(ctx, c, wire.Split, &wire.Boundary{Key: key})
}

// Merge makes sure that no shard starts at key.
func (c *Client) Merge(ctx context.Context, key []byte) error {
	return changeLayout(ctx, c, wire.Merge, &wire.Boundary{Key: key})
}

// Move moves one replica of a group.
func (c *Client) Move(ctx context.Context, req wire.MoveRequest) error {
	return changeLayout(ctx, c, wire.Move, &req)
}

// Drain empties a node, removes it, or takes that back.
func (c *Client) Drain(ctx context.Context, req wire.DrainRequest) error {
	return changeLayout(ctx, c, wire.Drain, &req)
}
