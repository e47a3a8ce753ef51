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
		at, err := c.Attach(id).Commit(ctx)
		return &api.CommitResponse{CommitTimestamp: int64(at)}, err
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
