package gateway

import (
	"context"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// origin says who sent a request. Only a client's request is ever forwarded.
type origin uint8

const (
	fromClient origin = iota
	fromGateway
)

// handler serves the methods that can belong to a transaction, for one origin.
type handler struct {
	*Gateway
	from origin
}

func (h handler) get(ctx context.Context, _ rpc.Header, req *wire.GetRequest) (*wire.GetReply, error) {
	if err := txn.CheckKeys(req.Keys); err != nil {
		return nil, err
	}
	if req.Source.Step == nil {
		entered, err := h.reads.enter()
		if err != nil {
			return nil, err
		}
		defer h.reads.leave(entered)
		return h.getUnlocked(ctx, req.Source, req.Keys)
	}
	return dispatchOrRefuse(ctx, h, wire.Get, req, req.Source.Step, func(ctx context.Context, t *transaction) (*wire.GetReply, error) {
		return t.get(ctx, req.Keys, req.Source.ForUpdate)
	})
}

func (h handler) scan(ctx context.Context, _ rpc.Header, req *wire.ScanRequest) (*wire.ScanReply, error) {
	if err := req.Query.Check(); err != nil {
		return nil, err
	}
	if req.Query.Range.Empty() {
		return &wire.ScanReply{Page: txn.Page{Covered: req.Query.Range}}, nil
	}
	if req.Source.Step == nil {
		entered, err := h.reads.enter()
		if err != nil {
			return nil, err
		}
		defer h.reads.leave(entered)
		return h.scanUnlocked(ctx, req.Source, req.Query)
	}
	return dispatchOrRefuse(ctx, h, wire.Scan, req, req.Source.Step, func(ctx context.Context, t *transaction) (*wire.ScanReply, error) {
		return t.scan(ctx, req.Query, req.Source.ForUpdate)
	})
}

// write has nothing to do but buffer the step's writes, which every request does first.
func (h handler) write(ctx context.Context, _ rpc.Header, step *wire.Step) (*rpc.Empty, error) {
	return dispatchOrRefuse(ctx, h, wire.Write, step, step, func(context.Context, *transaction) (*rpc.Empty, error) { return nil, nil })
}

func (h handler) commit(ctx context.Context, _ rpc.Header, req *wire.CommitRequest) (*wire.CommitReply, error) {
	step := &req.Step
	reply, ended, err := dispatch(ctx, h, wire.Commit, req, step, func(ctx context.Context, t *transaction) (*wire.CommitReply, error) {
		reply, err := t.observedCommit(ctx, req)
		if req.External && txn.IsPrepared(err) {
			err = nil
		}
		return reply, err
	})
	if ended == nil {
		return reply, err
	}

	// The transaction had ended before this request came.
	prepared := txn.IsPrepared(ended.err)
	switch {
	case len(step.Writes) > 0:
		return nil, ended.refusal(step.ID) // It ended without these writes.
	case req.External && ended.err == nil:
		return nil, ended.refusal(step.ID) // It has committed, and so cannot be prepared.
	case req.External && prepared:
		return &wire.CommitReply{Timestamp: ended.at}, nil
	case prepared:
		ended = h.decidedEnding(ctx, step.ID, true)
	}
	return &wire.CommitReply{Timestamp: ended.at}, ended.err
}

func (h handler) rollback(ctx context.Context, _ rpc.Header, req *wire.RollbackRequest) (*rpc.Empty, error) {
	switch t := h.lookup(req.ID); {
	case t != nil:
		t.interrupt()
	case req.Unsent && req.Validate:
		return nil, txn.Aborted.Errorf("the transaction is no longer open")
	case req.Unsent:
		return nil, nil
	}
	_, ended, err := dispatch(ctx, h, wire.Rollback, req, &wire.Step{ID: req.ID}, func(ctx context.Context, t *transaction) (*rpc.Empty, error) {
		return nil, t.rollback(ctx, req)
	})
	if ended == nil {
		return nil, err
	}

	// The transaction had ended before this request came.
	if txn.IsPrepared(ended.err) && !req.Unsent {
		ended = h.decidedEnding(ctx, req.ID, false)
	}
	committed := ended.err == nil && !req.ID.ReadOnly()
	switch {
	case committed || req.Validate:
		return nil, ended.refusal(req.ID)
	case ended.certain():
		return nil, nil
	default:
		return nil, ended.err
	}
}
