package grpcapi

import (
	"context"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/txn"
)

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

// fromCondition returns nil if nothing is required.
func fromCondition(c *api.Condition, minimum *int64) *txn.Conditions {
	g := &txn.Conditions{Absent: c.GetAbsent(), Exists: c.GetExists(), Equal: c.GetValue() != nil, Value: c.GetValue(), Min: minimum}
	if !g.Absent && !g.Exists && !g.Equal && minimum == nil {
		return nil
	}
	return g
}

func rangeDeletion(r *api.Range) (txn.Write, error) {
	if r == nil {
		return txn.Write{}, txn.Invalid.Errorf("no range was given; to delete every key, give one without bounds")
	}
	return txn.Write{Op: txn.DeleteRange, Key: r.GetStart(), End: r.GetEnd()}, nil
}

func (k kvService) Put(ctx context.Context, req *api.PutRequest) (*api.PutResponse, error) {
	return handle(ctx, k.server, func(ctx context.Context, c *client.Client) (*api.PutResponse, error) {
		at, err := write(ctx, c, req.GetTransactionId(), txn.Write{Op: txn.Put, Key: req.GetKey(), Value: req.GetValue(), Conditions: fromCondition(req.GetCondition(), nil)})
		return &api.PutResponse{CommitTimestamp: int64(at)}, err
	})
}

func (k kvService) Delete(ctx context.Context, req *api.DeleteRequest) (*api.DeleteResponse, error) {
	return handle(ctx, k.server, func(ctx context.Context, c *client.Client) (*api.DeleteResponse, error) {
		at, err := write(ctx, c, req.GetTransactionId(), txn.Write{Op: txn.Delete, Key: req.GetKey(), Conditions: fromCondition(req.GetCondition(), nil)})
		return &api.DeleteResponse{CommitTimestamp: int64(at)}, err
	})
}

func (k kvService) DeleteRange(ctx context.Context, req *api.DeleteRangeRequest) (*api.DeleteRangeResponse, error) {
	return handle(ctx, k.server, func(ctx context.Context, c *client.Client) (*api.DeleteRangeResponse, error) {
		w, err := rangeDeletion(req.GetRange())
		if err != nil {
			return nil, err
		}
		at, err := write(ctx, c, req.GetTransactionId(), w)
		return &api.DeleteRangeResponse{CommitTimestamp: int64(at)}, err
	})
}

func (k kvService) Add(ctx context.Context, req *api.AddRequest) (*api.AddResponse, error) {
	return handle(ctx, k.server, func(ctx context.Context, c *client.Client) (*api.AddResponse, error) {
		at, err := write(ctx, c, req.GetTransactionId(), txn.Write{Op: txn.Add, Key: req.GetKey(), Delta: req.GetDelta(), Conditions: fromCondition(req.GetCondition(), req.Min)})
		return &api.AddResponse{CommitTimestamp: int64(at)}, err
	})
}

func fromWrite(w *api.Write) (txn.Write, error) {
	switch put, del, add := w.GetPut(), w.GetDelete(), w.GetAdd(); {
	case put != nil:
		return txn.Write{Op: txn.Put, Key: put.GetKey(), Value: put.GetValue(), Conditions: fromCondition(put.GetCondition(), nil)}, nil
	case del != nil:
		return txn.Write{Op: txn.Delete, Key: del.GetKey(), Conditions: fromCondition(del.GetCondition(), nil)}, nil
	case add != nil:
		return txn.Write{Op: txn.Add, Key: add.GetKey(), Delta: add.GetDelta(), Conditions: fromCondition(add.GetCondition(), add.Min)}, nil
	case w.GetDeleteRange() != nil:
		return rangeDeletion(w.GetDeleteRange().GetRange())
	}
	return txn.Write{}, txn.Invalid.Errorf("it has no operation that this node knows")
}

func fromWrites(list []*api.Write) (writes []txn.Write, _ error) {
	if len(list) == 0 {
		return nil, txn.Invalid.Errorf("no writes were given")
	}
	for i, item := range list {
		w, err := fromWrite(item)
		if err == nil {
			err = w.Check()
		}
		if err != nil {
			return nil, txn.CodeOf(err).Errorf("writes[%d]: %s", i, txn.Detail(err))
		}
		writes = append(writes, w)
	}
	return writes, nil
}

func (k kvService) CommitWrites(ctx context.Context, req *api.CommitWritesRequest) (*api.CommitWritesResponse, error) {
	writes, err := fromWrites(req.GetWrites())
	if err != nil {
		return nil, StatusError(err)
	}
	commit := func(ctx context.Context, c *client.Client, id txn.ID) (*api.CommitWritesResponse, error) {
		reply, err := c.CommitBatch(ctx, client.Batch{ID: id, Writes: writes, Trace: req.GetTrace()})
		return &api.CommitWritesResponse{CommitTimestamp: int64(reply.Timestamp), Trace: toTrace(reply.Spans)}, err
	}
	if id := req.GetTransactionId(); id != "" {
		return handleOutcome(ctx, k.server, id, commit)
	}
	return handle(ctx, k.server, func(ctx context.Context, c *client.Client) (*api.CommitWritesResponse, error) {
		return commit(ctx, c, txn.ID{})
	})
}
