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

// changeLayout asks for a change, and waits until it is complete. It never fails with
// Unavailable or Closed, which tell users that nothing was applied, since any attempt
// may have started the change.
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

// The calls below return when their change is complete, and are safe to repeat. A
// change that has begun goes on if the caller gives up.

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

// Drain moves every replica off a node. The request can also remove the node, or
// cancel an earlier drain.
func (c *Client) Drain(ctx context.Context, req wire.DrainRequest) error {
	return changeLayout(ctx, c, wire.Drain, func(seen txn.Version) *wire.DrainRequest {
		req.Seen = seen
		return &req
	})
}
