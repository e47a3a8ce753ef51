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
func changeLayout[Q any](ctx context.Context, c *Client, m rpc.Method[Q, rpc.Empty], request func(seen txn.Version) *Q) error {
	seen, err := c.layoutVersion(ctx)
	if err == nil {
		_, err = call(ctx, c, m, request(seen))
	}
	switch {
	case !errors.Is(err, txn.Unavailable) && !errors.Is(err, txn.Closed):
		return err
	case ctx.Err() != nil:
		return fmt.Errorf("%w: interrupted, or out of time (%w)", ErrUnfinished, ctx.Err())
	}
	return fmt.Errorf("%w: %s", ErrUnfinished, txn.Detail(err))
}

// layoutVersion returns the version of the topology, or zero from a node whose
// build does not know the method.
func (c *Client) layoutVersion(ctx context.Context) (txn.Version, error) {
	observed, err := call(ctx, c, wire.LayoutVersion, &rpc.Empty{})
	if errors.Is(err, txn.Invalid) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	return observed.Version, nil
}

// These calls return when their change is complete. One that has begun goes on
// if the caller gives up, and each is safe to repeat.

// Split makes a shard start at key, until that boundary is merged by hand.
func (c *Client) Split(ctx context.Context, key []byte) error {
	return changeLayout(ctx, c, wire.Split, func(seen txn.Version) *wire.Boundary { return &wire.Boundary{Key: key, Seen: seen} })
}

// Merge makes sure that no shard starts at key.
func (c *Client) Merge(ctx context.Context, key []byte) error {
	return changeLayout(ctx, c, wire.Merge, func(seen txn.Version) *wire.Boundary { return &wire.Boundary{Key: key, Seen: seen} })
}

// Move moves one replica of a group.
func (c *Client) Move(ctx context.Context, req wire.MoveRequest) error {
	return changeLayout(ctx, c, wire.Move, func(seen txn.Version) *wire.MoveRequest {
		req.Seen = seen
		return &req
	})
}

// Drain empties a node, removes it, or takes that back.
func (c *Client) Drain(ctx context.Context, req wire.DrainRequest) error {
	return changeLayout(ctx, c, wire.Drain, func(seen txn.Version) *wire.DrainRequest {
		req.Seen = seen
		return &req
	})
}
