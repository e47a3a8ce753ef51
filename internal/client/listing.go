package client

import (
	"context"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
)

// Transactions lists the unfinished transactions, with their locks and who
// blocks whom. It needs no majority.
func (c *Client) Transactions(ctx context.Context) (*wire.TransactionsReply, error) {
	return call(ctx, c, wire.Transactions, &rpc.Empty{})
}
