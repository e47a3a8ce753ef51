package gateway

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// homePatience is how long a transaction's home may be out of reach before the
// transaction is taken to have died with it.
const homePatience = time.Second

type origin uint8

const (
	fromClient origin = iota
	fromGateway
)

// door finds the transaction that a request is for. It is open here, or open
// at its home, or it has ended and only its outcome is left.
type door struct {
	*Gateway
	from origin
}

func (d door) get(ctx context.Context, _ rpc.Header, req *wire.GetRequest) (*wire.GetReply, error) {
	if err := txn.CheckKeys(req.Keys); err != nil {
		return nil, err
	}
	if req.Source.Step == nil {
		entered, err := d.reads.enter()
		if err != nil {
			return nil, err
		}
		defer d.reads.leave(entered)
		return d.getUnlocked(ctx, req.Source, req.Keys)
	}
	return serve(ctx, d, wire.Get, req, req.Source.Step, func(ctx context.Context, t *transaction) (*wire.GetReply, error) {
		return t.get(ctx, req.Keys, req.Source.ForUpdate)
	})
}

func (d door) scan(ctx context.Context, _ rpc.Header, req *wire.ScanRequest) (*wire.ScanReply, error) {
	if err := req.Query.Check(); err != nil {
		return nil, err
	}
	if req.Query.Range.Empty() {
		return &wire.ScanReply{Page: txn.Page{Covered: req.Query.Range}}, nil
	}
	if req.Source.Step == nil {
		entered, err := d.reads.enter()
		if err != nil {
			return nil, err
		}
		defer d.reads.leave(entered)
		return d.scanUnlocked(ctx, req.Source, req.Query)
	}
	return serve(ctx, d, wire.Scan, req, req.Source.Step, func(ctx context.Context, t *transaction) (*wire.ScanReply, error) {
		return t.scan(ctx, req.Query, req.Source.ForUpdate)
	})
}

func (d door) write(ctx context.Context, _ rpc.Header, step *wire.Step) (*rpc.Empty, error) {
	return serve(ctx, d, wire.Write, step, step, func(context.Context, *transaction) (*rpc.Empty, error) { return nil, nil })
}

func (d door) commit(ctx context.Context, _ rpc.Header, req *wire.CommitRequest) (*wire.CommitReply, error) {
	step := &req.Step
	reply, ended, err := within(ctx, d, wire.Commit, req, step, func(ctx context.Context, t *transaction) (*wire.CommitReply, error) {
		reply, err := t.observedCommit(ctx, req)
		if req.Hold && txn.IsPrepared(err) {
			err = nil
		}
		return reply, err
	})
	if ended == nil {
		return reply, err
	}
	switch prepared := txn.IsPrepared(ended.err); {
	case len(step.Writes) > 0 || req.Hold && ended.err == nil:
		return nil, ended.refusal(step.ID)
	case prepared && req.Hold:
		return &wire.CommitReply{Timestamp: ended.at}, nil
	case prepared:
		ended = d.conclude(ctx, step.ID, true)
	}
	return &wire.CommitReply{Timestamp: ended.at}, ended.err
}

func (d door) rollback(ctx context.Context, _ rpc.Header, req *wire.RollbackRequest) (*rpc.Empty, error) {
	t := d.lookup(req.ID)
	if t != nil {
		t.interrupt()
	} else if req.Unsent && req.Validate {
		return nil, txn.Aborted.Errorf("the transaction is no longer open")
	} else if req.Unsent {
		return nil, nil
	}
	_, ended, err := within(ctx, d, wire.Rollback, req, &wire.Step{ID: req.ID}, func(ctx context.Context, t *transaction) (*rpc.Empty, error) {
		return nil, t.rollback(ctx, req)
	})
	if ended != nil && txn.IsPrepared(ended.err) && !req.Unsent {
		ended = d.conclude(ctx, req.ID, false)
	}
	switch {
	case ended == nil:
		return nil, err
	case req.Validate || ended.err == nil && !req.ID.ReadOnly():
		return nil, ended.refusal(req.ID)
	case ended.certain():
		return nil, nil
	}
	return nil, ended.err
}

// serve is within, for requests that an ended transaction refuses.
func serve[Q, R any](ctx context.Context, d door, m rpc.Method[Q, R], req *Q, step *wire.Step, fn func(context.Context, *transaction) (*R, error)) (*R, error) {
	reply, ended, err := within(ctx, d, m, req, step, fn)
	if ended != nil {
		return nil, ended.refusal(step.ID)
	}
	return reply, err
}

// within runs fn in the step's transaction, here or by sending req to its home.
// If the transaction is not open, it returns how that ended instead.
func within[Q, R any](ctx context.Context, d door, m rpc.Method[Q, R], req *Q, step *wire.Step, fn func(context.Context, *transaction) (*R, error)) (reply *R, ended *ending, err error) {
	t := d.lookup(step.ID)
	if t == nil && step.Since != 0 {
		entered, err := d.starts.enter()
		if err != nil {
			return nil, nil, err
		}
		defer d.starts.leave(entered)
		if t, err = d.admit(step.ID, step.Since, owned, wire.Lease); err != nil {
			return nil, nil, err
		}
	}
	if t != nil {
		ended, err = t.run(ctx, step, func(ctx context.Context) (err error) {
			reply, err = fn(ctx, t)
			return err
		})
		if ended != nil && !ended.certain() {
			ended = d.settled(ctx, step.ID)
		}
		return reply, ended, err
	}
	if ended = d.recall(step.ID); ended != nil {
		return nil, ended, nil
	}
	if home := step.ID.Home(); d.from == fromClient && home != d.Peers.Self() && d.checkID(ctx, step.ID) == nil && d.topology().Node(home) != nil {
		reply, err = forward(ctx, d.Peers.To(home, 0), m, req, step)
		if err == nil || !rpc.Undelivered(err) {
			return reply, nil, err
		}
	}
	return nil, d.settled(ctx, step.ID), nil
}

// forward sends req, which holds step, to the transaction's home.
func forward[Q, R any](ctx context.Context, home rpc.Caller, m rpc.Method[Q, R], req *Q, step *wire.Step) (*R, error) {
	step.Nonce = rand.Uint64() | 1
	for start := time.Now(); ; {
		reply, err := m.Call(ctx, home, req)
		if err == nil || txn.CodeOf(err) != txn.NotSent || time.Since(start) > homePatience || !tasks.Sleep(ctx, 50*time.Millisecond) {
			return reply, err
		}
	}
}
