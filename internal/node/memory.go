package node

import (
	"context"

	"github.com/kvd-db/kvd/internal/limit/memory"
	"github.com/kvd-db/kvd/internal/node/grpcapi"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// A request passes up to three nodes: the one that its client chose, its
// transaction's home, and a shard's leader. Each of these roles has pools of its
// own. If they shared one, two nodes could fill theirs with calls that wait for
// room at the other.
//
// A call holds a few copies of the bytes that it counts, so these sizes are a
// fraction of the memory that they bound.
const (
	// defaultRequestBytes is for the requests of clients, on all ports together.
	defaultRequestBytes = 32 << 20
	overflowBytes       = 16 << 20
	clientReplyBytes    = 24 << 20
	forwardedBytes      = 16 << 20
	// shardRequestBytes is more than one node's clients can fill.
	shardRequestBytes = 40 << 20
	shardReplyBytes   = 16 << 20
)

// newClientPools returns the memory that the ports share for their clients.
func newClientPools(requestBytes int64) grpcapi.Pools {
	return grpcapi.Pools{
		Requests: memory.NewRequestPool(int(requestBytes)),
		Overflow: memory.NewRequestPool(overflowBytes),
		Replies:  memory.NewReplyPool(clientReplyBytes),
	}
}

func clientBudget(pools grpcapi.Pools) rpc.Budget {
	b := rpc.Budget{Overflow: pools.Overflow}
	for method := range b.Requests {
		b.Requests[method] = pools.Requests
	}
	b.Replies[wire.Get.ID] = pools.Replies
	b.Replies[wire.Scan.ID] = pools.Replies
	return b
}

// peerBudget counts what nodes send each other for clients. All else, such as
// Raft's messages and the ends of transactions, never waits for memory.
func peerBudget() (b rpc.Budget) {
	assign := func(table *[256]*memory.Pool, pool *memory.Pool, methods ...rpc.MethodID) {
		for _, method := range methods {
			table[method] = pool
		}
	}
	assign(&b.Requests, memory.NewRequestPool(forwardedBytes), wire.Get.ID, wire.Scan.ID, wire.Write.ID, wire.Commit.ID)
	assign(&b.Replies, memory.NewReplyPool(forwardedBytes), wire.Get.ID, wire.Scan.ID)
	assign(&b.Requests, memory.NewRequestPool(shardRequestBytes), shard.Get.ID, shard.Scan.ID, shard.Stage.ID, shard.Seal.ID, shard.Commit.ID)
	assign(&b.Replies, memory.NewReplyPool(shardReplyBytes), shard.Get.ID, shard.Scan.ID)
	return b
}

// refuseOversized fails a request that exceeds the limit by itself, because a pool
// would let it in while the pool is empty.
func refuseOversized(next rpc.Caller, limit int64) rpc.Caller {
	return rpc.CallerFunc(func(ctx context.Context, req rpc.Request) ([]byte, error) {
		if size := int64(len(req.Body)); size > max(limit, memory.SmallRequest) {
			return nil, txn.TooLarge.Errorf("the request is %d bytes; the node's limit is %d bytes of requests in flight", size, limit)
		}
		return next.Call(ctx, req)
	})
}
