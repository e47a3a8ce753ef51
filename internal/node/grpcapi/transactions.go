package grpcapi

import (
	"context"

	"google.golang.org/protobuf/types/known/durationpb"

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
	return handleOutcome(ctx, k.server, req.GetTransactionId(), func(ctx context.Context, c *client.Client, id txn.ID) (*api.CommitResponse, error) {
		if req.GetTrace() {
			at, spans, err := c.Attach(id).Trace(ctx)
			return &api.CommitResponse{CommitTimestamp: int64(at), Trace: toTrace(spans)}, err
		}
		at, err := c.Attach(id).Commit(ctx)
		return &api.CommitResponse{CommitTimestamp: int64(at)}, err
	})
}

func (k kvService) Prepare(ctx context.Context, req *api.PrepareRequest) (*api.PrepareResponse, error) {
	return handleOutcome(ctx, k.server, req.GetTransactionId(), func(ctx context.Context, c *client.Client, id txn.ID) (*api.PrepareResponse, error) {
		return &api.PrepareResponse{}, c.Attach(id).Prepare(ctx)
	})
}

func (k kvService) Savepoint(ctx context.Context, req *api.SavepointRequest) (*api.SavepointResponse, error) {
	return handleSavepoint[api.SavepointResponse](ctx, k.server, txn.Savepoint, req.GetTransactionId(), req.GetName())
}

func (k kvService) RollbackToSavepoint(ctx context.Context, req *api.RollbackToSavepointRequest) (*api.RollbackToSavepointResponse, error) {
	return handleSavepoint[api.RollbackToSavepointResponse](ctx, k.server, txn.RollbackTo, req.GetTransactionId(), req.GetName())
}

func (k kvService) ReleaseSavepoint(ctx context.Context, req *api.ReleaseSavepointRequest) (*api.ReleaseSavepointResponse, error) {
	return handleSavepoint[api.ReleaseSavepointResponse](ctx, k.server, txn.Release, req.GetTransactionId(), req.GetName())
}

// handleSavepoint serves an operation on a savepoint, whose reply is empty.
func handleSavepoint[R any](ctx context.Context, s *Server, op txn.Op, id, name string) (*R, error) {
	return handle(ctx, s, func(ctx context.Context, c *client.Client) (*R, error) {
		if id == "" {
			return nil, txn.Invalid.Errorf("a savepoint needs a transaction_id")
		}
		_, err := write(ctx, c, id, txn.Write{Op: op, Key: []byte(name)})
		return new(R), err
	})
}

func (k kvService) Resolve(ctx context.Context, req *api.ResolveRequest) (*api.ResolveResponse, error) {
	return handleOutcome(ctx, k.server, req.GetTransactionId(), func(ctx context.Context, c *client.Client, id txn.ID) (*api.ResolveResponse, error) {
		at, err := c.Resolve(ctx, id)
		return &api.ResolveResponse{CommitTimestamp: int64(at)}, err
	})
}

// handleOutcome is handle for the calls that report an outcome. A node that cannot
// serve them must not say Unavailable: the transaction may have committed.
func handleOutcome[R any](ctx context.Context, s *Server, id string, body func(context.Context, *client.Client, txn.ID) (*R, error)) (*R, error) {
	parsed, err := txn.ParseID(id)
	if err != nil {
		return nil, StatusError(err)
	}
	if err := s.checkServing(); err != nil {
		return nil, StatusError(txn.UnknownOutcome(parsed, err))
	}
	return handleAnyTime(ctx, s, func(ctx context.Context, c *client.Client) (*R, error) { return body(ctx, c, parsed) })
}

func (k kvService) ListPrepared(ctx context.Context, _ *api.ListPreparedRequest) (*api.ListPreparedResponse, error) {
	return handle(ctx, k.server, func(ctx context.Context, c *client.Client) (*api.ListPreparedResponse, error) {
		prepared, err := c.Prepared(ctx)
		reply := &api.ListPreparedResponse{}
		for _, t := range prepared {
			reply.Transactions = append(reply.Transactions, &api.PreparedTransaction{TransactionId: t.ID.String(), Timestamp: int64(t.Timestamp)})
		}
		return reply, err
	})
}

// toTrace returns nil if there are no spans.
func toTrace(spans []txn.Span) *api.Trace {
	if len(spans) == 0 {
		return nil
	}
	kinds := map[txn.Stage]api.Trace_Kind{
		txn.StageChunk: api.Trace_KIND_STAGE, txn.StageSeal: api.Trace_KIND_SEAL, txn.StageWait: api.Trace_KIND_WAIT,
		txn.StageTimestamp: api.Trace_KIND_TIMESTAMP, txn.StageVote: api.Trace_KIND_VOTE, txn.StageDecide: api.Trace_KIND_DECIDE,
	}
	trace := &api.Trace{}
	for _, s := range spans {
		trace.Steps = append(trace.Steps, &api.Trace_Step{
			Kind: kinds[s.Stage], Group: uint32(s.Group), LogIndex: s.Index,
			Start: durationpb.New(s.Start), Duration: durationpb.New(s.Duration), Failed: s.Failed,
		})
	}
	return trace
}
