package client

import (
	"context"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// Transactions lists the unfinished transactions, with their locks and who
// blocks whom. It needs no majority.
func (c *Client) Transactions(ctx context.Context) (*wire.TransactionsReply, error) {
	return call(ctx, c, wire.Transactions, &rpc.Empty{})
}

// Init founds the cluster, and returns when it serves.
func (c *Client) Init(ctx context.Context, req wire.InitRequest) error {
	return c.retry(ctx, false, func() error {
		s, err := c.current.Load().connect(ctx)
		if err == nil {
			_, err = wire.Init.Call(ctx, awaitingAnswer{s}, &req)
		}
		if err != nil && txn.CodeOf(err) == txn.NoReply {
			return txn.Internal.Errorf("init was sent but not answered; check the status (%s)", txn.Detail(err))
		}
		return err
	})
}

// Status describes the cluster.
func (c *Client) Status(ctx context.Context) (*wire.StatusReply, error) {
	return call(ctx, c, wire.Status, &rpc.Empty{})
}

// Check has every replica hash its state.
func (c *Client) Check(ctx context.Context) (*wire.CheckReply, error) {
	return call(ctx, c, wire.Check, &rpc.Empty{})
}
