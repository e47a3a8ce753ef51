// Package access decides what the holder of a certificate may ask of a node.
//
// Links, gRPC and HTTP all end in requests of package wire, so one check in
// front of those covers them all. It denies by default: a method without a rule
// is for admins, and a caller without a certificate may do nothing.
//
// guard.go has the table of methods, and rules.go the checks. roles_test.go tries every
// method with every role, and fails for a new method until it has a row there.
package access

import (
	"context"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// rule serves a request of someone who is not an admin, or denies it.
type rule func(ctx context.Context, who caller, next rpc.Caller, req rpc.Request) ([]byte, error)

type guard struct {
	next  rpc.Caller
	rules map[rpc.MethodID]rule
}

// Guard passes on to next what the context's certs.Principal may ask for.
func Guard(next rpc.Caller) rpc.Caller {
	return guard{next, map[rpc.MethodID]rule{
		wire.Status.ID:         checked(wire.Status, caller.status),
		wire.Snapshot.ID:       checked(wire.Snapshot, func(caller, *wire.Stamp) error { return nil }),
		wire.Begin.ID:          checked(wire.Begin, caller.begin),
		wire.Get.ID:            checked(wire.Get, caller.get),
		wire.Scan.ID:           checked(wire.Scan, caller.scan),
		wire.Write.ID:          checked(wire.Write, caller.step),
		wire.Commit.ID:         checked(wire.Commit, func(c caller, q *wire.CommitRequest) error { return c.step(&q.Step) }),
		wire.Rollback.ID:       checked(wire.Rollback, func(c caller, q *wire.RollbackRequest) error { return c.checkID(q.ID) }),
		wire.DecidePrepared.ID: checked(wire.DecidePrepared, caller.decidePrepared),
		wire.Resolve.ID:        narrowed(wire.Resolve, caller.resolve),
		wire.KeepAlive.ID:      narrowed(wire.KeepAlive, caller.keepAlive),
		wire.Hello.ID:          edited(wire.Hello, caller.hello),
		wire.Routes.ID:         edited(wire.Routes, caller.routes),
		wire.Prepared.ID:       edited(wire.Prepared, caller.prepared),
	}}
}

func (g guard) Call(ctx context.Context, req rpc.Request) ([]byte, error) {
	p := certs.FromContext(ctx)
	if p.IsAdmin() && req.Method != wire.Hello.ID {
		return g.next.Call(ctx, req)
	}
	who := caller{p}
	rule := g.rules[req.Method]
	switch {
	case !p.IsAdmin() && p.Role != certs.ReadWrite && p.Role != certs.ReadOnly:
		return nil, txn.Denied.Errorf("the request came without a certificate")
	case rule == nil:
		return nil, who.deny("this needs the role admin")
	}
	body, err := rule(ctx, who, g.next, req)
	if err != nil {
		return nil, who.redact(err)
	}
	return body, nil
}

func decode[Q any, PQ codec.Pointer[Q]](req rpc.Request) (*Q, error) {
	q, err := codec.Decode[Q, PQ](req.Body)
	if err != nil {
		return nil, txn.Invalid.Errorf("unreadable request for method %d: %v", req.Method, err)
	}
	return q, nil
}

// checked returns a rule that passes a request on unchanged, if check allows it. The
// handler decodes it with the same code, and so acts on just what was checked.
func checked[Q, R any, PQ codec.Pointer[Q]](_ rpc.Method[Q, R], check func(caller, *Q) error) rule {
	return func(ctx context.Context, who caller, next rpc.Caller, req rpc.Request) ([]byte, error) {
		q, err := decode[Q, PQ](req)
		if err != nil {
			return nil, err
		}
		if err := check(who, q); err != nil {
			return nil, err
		}
		return next.Call(ctx, req)
	}
}

// narrowed is like checked, but its check may also take things out of the request.
func narrowed[Q, R any, PQ codec.Pointer[Q]](_ rpc.Method[Q, R], narrow func(caller, *Q) error) rule {
	return func(ctx context.Context, who caller, next rpc.Caller, req rpc.Request) ([]byte, error) {
		q, err := decode[Q, PQ](req)
		if err != nil {
			return nil, err
		}
		if err := narrow(who, q); err != nil {
			return nil, err
		}
		req.Body = codec.Encode(PQ(q))
		return next.Call(ctx, req)
	}
}

// edited returns a rule that lets anyone ask, and fits the reply to the caller.
func edited[R any, PR codec.Pointer[R]](_ rpc.Method[rpc.Empty, R], edit func(caller, *R)) rule {
	return func(ctx context.Context, who caller, next rpc.Caller, req rpc.Request) ([]byte, error) {
		body, err := next.Call(ctx, req)
		if err != nil {
			return nil, err
		}
		reply, err := codec.Decode[R, PR](body)
		if err != nil {
			return nil, txn.AsError(err)
		}
		edit(who, reply)
		return codec.Encode(PR(reply)), nil
	}
}
