package grpcapi

import (
	"context"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/wire"
)

func (s clusterService) ListTransactions(ctx context.Context, _ *api.ListTransactionsRequest) (*api.ListTransactionsResponse, error) {
	return handle(ctx, s.server, func(ctx context.Context, c *client.Client) (*api.ListTransactionsResponse, error) {
		list, err := c.Transactions(ctx)
		if err != nil {
			return nil, err
		}
		return &api.ListTransactionsResponse{
			Transactions:         convertAll(list.Transactions, toTransaction),
			Truncated:            list.Truncated,
			SilentNodeIds:        toNodeIDs(list.Silent),
			LeaderlessGroupNames: list.Leaderless,
		}, nil
	})
}

func toTransaction(t wire.TxnStatus) *api.Transaction {
	result := &api.Transaction{
		TransactionId: t.ID.String(), State: toState(t.State), Mode: api.Transaction_MODE_LOCKING, Age: durationpb.New(t.Age),
		Node: uint32(t.Node), Idle: durationpb.New(t.Idle), Writes: int64(t.Writes), WriteBytes: int64(t.WriteBytes),
	}
	if t.ID.ReadOnly() {
		result.Mode = api.Transaction_MODE_READ_ONLY
	} else if t.ID.Optimistic() {
		result.Mode = api.Transaction_MODE_OPTIMISTIC
	}
	for _, h := range t.Holdings {
		shard := &api.Transaction_Shard{Id: uint32(h.Shard), Name: h.Name, State: toState(h.State), LockCount: int64(h.Locks)}
		for _, l := range h.Sample {
			shard.Locks = append(shard.Locks, toLock(l))
		}
		if h.Wants != nil {
			shard.WaitsFor = toLock(*h.Wants)
		}
		for _, id := range h.Blockers {
			shard.BlockedBy = append(shard.BlockedBy, id.String())
		}
		result.Shards = append(result.Shards, shard)
	}
	return result
}

func toState(s wire.TxnState) api.Transaction_State {
	switch s {
	case wire.TxnOpen:
		return api.Transaction_STATE_OPEN
	case wire.TxnCommitting:
		return api.Transaction_STATE_COMMITTING
	case wire.TxnWaiting:
		return api.Transaction_STATE_WAITING
	case wire.TxnInDoubt:
		return api.Transaction_STATE_IN_DOUBT
	case wire.TxnBlocked:
		return api.Transaction_STATE_BLOCKED
	case wire.TxnPrepared:
		return api.Transaction_STATE_PREPARED
	}
	return api.Transaction_STATE_UNSPECIFIED
}

func toLock(l wire.ListedLock) *api.Lock {
	lock := &api.Lock{Target: &api.Lock_Key{Key: l.Key}, Exclusive: l.Exclusive, Truncated: l.Truncated}
	if len(l.Key) == 0 {
		lock.Target = &api.Lock_Range{Range: &api.Range{Start: l.Range.Start, End: l.Range.End}}
	}
	return lock
}
