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

// write adds w to the named transaction or, without one, commits it.
func write(ctx context.Context, c *client.Client, id string, w txn.Write) (txn.Timestamp, error) {
	if id == "" {
		return c.Apply(ctx, w)
	}
	t, err := attach(c, id)
	if err != nil {
		return 0, err
	}
	if err := t.Write(w); err != nil {
		return 0, err
	}
	return 0, t.Flush(ctx)
}

func (k kvService) Put(ctx context.Context, req *api.PutRequest) (*api.PutResponse, error) {
	return handle(ctx, k.server, func(ctx context.Context, c *client.Client) (*api.PutResponse, error) {
		at, err := write(ctx, c, req.GetTransactionId(), txn.Write{Op: txn.Put, Key: req.GetKey(), Value: req.GetValue()})
		return &api.PutResponse{CommitTimestamp: int64(at)}, err
	})
}

func (k kvService) Delete(ctx context.Context, req *api.DeleteRequest) (*api.DeleteResponse, error) {
	return handle(ctx, k.server, func(ctx context.Context, c *client.Client) (*api.DeleteResponse, error) {
		at, err := write(ctx, c, req.GetTransactionId(), txn.Write{Op: txn.Delete, Key: req.GetKey()})
		return &api.DeleteResponse{CommitTimestamp: int64(at)}, err
	})
}

func (k kvService) DeleteRange(ctx context.Context, req *api.DeleteRangeRequest) (*api.DeleteRangeResponse, error) {
	return handle(ctx, k.server, func(ctx context.Context, c *client.Client) (*api.DeleteRangeResponse, error) {
		r := req.GetRange()
		if r == nil {
			return nil, txn.Invalid.Errorf("no range was given; to delete every key, give one without bounds")
		}
		at, err := write(ctx, c, req.GetTransactionId(), txn.Write{Op: txn.DeleteRange, Key: r.GetStart(), End: r.GetEnd()})
		return &api.DeleteRangeResponse{CommitTimestamp: int64(at)}, err
	})
}

func (k kvService) Begin(ctx context.Context, req *api.BeginRequest) (*api.BeginResponse, error) {
	return handle(ctx, k.server, func(ctx context.Context, c *client.Client) (*api.BeginResponse, error) {
		id, err := c.Begin(ctx, wire.BeginRequest{ReadOnly: req.GetReadOnly(), At: txn.Timestamp(req.GetAt()), IdleTimeout: req.GetIdleTimeout().AsDuration()})
		return &api.BeginResponse{TransactionId: id.String(), ReadTimestamp: readTimestamp(id)}, err
	})
}

func (k kvService) Commit(ctx context.Context, req *api.CommitRequest) (*api.CommitResponse, error) {
	return handle(ctx, k.server, func(ctx context.Context, c *client.Client) (*api.CommitResponse, error) {
		t, err := attach(c, req.GetTransactionId())
		if err != nil {
			return nil, err
		}
		at, err := t.Commit(ctx)
		return &api.CommitResponse{CommitTimestamp: int64(at)}, err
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

func (k kvService) Resolve(ctx context.Context, req *api.ResolveRequest) (*api.ResolveResponse, error) {
	id, err := txn.ParseID(req.GetTransactionId())
	if err != nil {
		return nil, toStatus(err)
	}
	if err := k.server.serving(); err != nil {
		// Not Unavailable, which could be taken to say that it never committed.
		return nil, toStatus(txn.UnknownOutcome(id, err))
	}
	return handleAnyTime(ctx, k.server, func(ctx context.Context, c *client.Client) (*api.ResolveResponse, error) {
		at, err := c.Resolve(ctx, id)
		return &api.ResolveResponse{CommitTimestamp: int64(at)}, err
	})
}
