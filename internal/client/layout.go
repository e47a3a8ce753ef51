package client

import (
	"context"

	"github.com/kvd-db/kvd/internal/wire"
)

// These calls return when their change is complete. One that has begun goes on
// if the caller gives up, and each is safe to repeat.

// Split makes a shard start at key, until that boundary is merged by hand.
func (c *Client) Split(ctx context.Context, key []byte) error {
	_, err := call(ctx, c, wire.Split, &wire.Boundary{Key: key})
	return err
}

// Merge makes sure that no shard starts at key.
func (c *Client) Merge(ctx context.Context, key []byte) error {
	_, err := call(ctx, c, wire.Merge, &wire.Boundary{Key: key})
	return err
}

// Move moves one replica of a group.
func (c *Client) Move(ctx context.Context, req wire.MoveRequest) error {
	_, err := call(ctx, c, wire.Move, &req)
	return err
}

// Drain empties a node, removes it, or takes that back.
func (c *Client) Drain(ctx context.Context, req wire.DrainRequest) error {
	_, err := call(ctx, c, wire.Drain, &req)
	return err
}
