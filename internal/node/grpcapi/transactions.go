package grpcapi

import (
	"context"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

type kvService struct {
	api.UnimplementedKVServer
	server *Server
}

func attach(c *client.Client, id string) (*client.Txn, error) {
	parsed, err := txn.ParseID(id)
	if err != nil {
		return nil, err
	}
	return c.Attach(parsed), nil
}

func (k kvService) Begin(ctx context.Context, req *api.BeginRequest) (*api.BeginResponse, error) {
	return handle(ctx, k.server, func(ctx context.Context, c *client.Client) (*api.BeginResponse, error) {
		id, err := c.Begin(ctx, wire.BeginRequest{
			ReadOnly: req.GetReadOnly(), Optimistic: req.GetOptimistic(), At: txn.Timestamp(req.GetAt()), IdleTimeout: req.GetIdleTimeout().AsDuration(),
		})
		return &api.BeginResponse{TransactionId: id.String(), ReadTimestamp: readTimestamp(id)}, err
	})
}

func (k kvService) Rollback(ctx context.Context, req *api.RollbackRequest) (*api.RollbackResponse, error) {
	return handle(ctx, k.server, func(ctx context.Context, c *client.Client) (*api.RollbackResponse, error) {
		t, err := attach(c, req.GetTransactionId())
		if err != nil {
			return nil, err
		}
		return &api.RollbackResponse{}, t.Rollback(ctx)
	})
}

func (k kvService) Commit(ctx context.Context, req *api.CommitRequest) (*api.CommitResponse, error) {
	return settle(ctx, k.server, req.GetTransactionId(), func(ctx context.Context, c *client.Client, id txn.ID) (*api.CommitResponse, error) {
		if req.GetTrace() {
			at, spans, err := c.Attach(id).Trace(ctx)
			return &api.CommitResponse{CommitTimestamp: int64(at), Trace: toTrace(spans)}, err
		}
		at, err := c.Attach(id).Commit(ctx)
		return &api.CommitResponse{CommitTimestamp: int64(at)}, err
	})
}

func (k kvService) Prepare(ctx context.Context, req *api.PrepareRequest) (*api.PrepareResponse, error) {
	return settle(ctx, k.server, req.GetTransactionId(), func(ctx context.Context, c *client.Client, id txn.ID) (*api.PrepareResponse, error) {
		return &api.PrepareResponse{}, c.Attach(id).Prepare(ctx)
	})
}

func (k kvService) Savepoint(ctx context.Context, req *api.SavepointRequest) (*api.SavepointResponse, error) {
	return mark[api.SavepointResponse](ctx, k.server, txn.Savepoint, req.GetTransactionId(), req.GetName())
}

func (k kvService) RollbackToSavepoint(ctx context.Context, req *api.RollbackToSavepointRequest) (*api.RollbackToSavepointResponse, error) {
	return mark[api.RollbackToSavepointResponse](ctx, k.server, txn.RollbackTo, req.GetTransactionId(), req.GetName())
}

func (k kvService) ReleaseSavepoint(ctx context.Context, req *api.ReleaseSavepointRequest) (*api.ReleaseSavepointResponse, error) {
	return mark[api.ReleaseSavepointResponse](ctx, k.server, txn.Release, req.GetTransactionId(), req.GetName())
}

// mark serves an operation on a savepoint, whose reply is empty.
func mark[R any](ctx context.Context, s *Server, op txn.Op, id, name string) (*R, error) {
	return handle(ctx, s, func(ctx context.Context, c *client.Client) (*R, error) {
		if id == "" {
			return nil, txn.Invalid.Errorf("a savepoint needs a transaction_id")
		}
		_, err := write(ctx, c, id, txn.Write{Op: op, Key: []byte(name)})
		return new(R), err
	})
}

func (k kvService) Resolve(ctx context.Context, req *api.ResolveRequest) (*api.ResolveResponse, error) {
	return settle(ctx, k.server, req.GetTransactionId(), func(ctx context.Context, c *client.Client, id txn.ID) (*api.ResolveResponse, error) {
		at, err := c.Resolve(ctx, id)
		return &api.ResolveResponse{CommitTimestamp: int64(at)}, err
	})
}

// settle is handle for the calls that report an outcome. A node that cannot
// serve them must not say Unavailable: the transaction may have committed.
func settle[R any](ctx context.Context, s *Server, id string, body func(context.Context, *client.Client, txn.ID) (*R, error)) (*R, error) {
	parsed, err := txn.ParseID(id)
	if err != nil {
		return nil, toStatus(err)
	}
	if err := s.serving(); err != nil {
		return nil, toStatus(txn.UnknownOutcome(parsed, err))
	}
	return handleAnyTime(ctx, s, func(ctx context.Context, c *client.Client) (*R, error) { return body(ctx, c, parsed) })
}
