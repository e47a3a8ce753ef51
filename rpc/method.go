package rpc

import (
	"context"
	"fmt"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/limit/memory"
	"github.com/kvd-db/kvd/txn"
)

// MethodID names a method on the wire. An id is never given a second meaning.
//
//	1-31 clients   32-47 nodes   48-63 Raft   64-79 catalog
//	80-111 shards  112-127 coordinators
type MethodID uint8

// Header says what a request is for. The receiver checks every field.
type Header struct {
	Method   MethodID
	Cluster  txn.ClusterID
	From, To txn.NodeID
	Group    txn.GroupID
	// Relay lets a node other than To pass the request on, once.
	Relay bool
	// Bundle says that the body holds several requests: see bundle.go.
	Bundle bool
	// Continues says that the request belongs to a transaction that is already open.
	Continues bool
}

// continuer is a request that can belong to an open transaction.
type continuer interface{ Continues() bool }

// Request is an encoded call.
type Request struct {
	Header
	Body []byte
	// Bulk asks for a connection that urgent traffic does not share.
	Bulk bool
	// AwaitAnswer asks, if the caller gives up, to cancel the handler and wait
	// briefly for what it then answers.
	AwaitAnswer bool

	// message takes the place of Body, for a LateEncoder.
	message codec.Message
	// resends says that the caller can send the request again, if asked to.
	resends bool
}

// size is the length of the body, or a little more if the body is not yet encoded.
func (r *Request) size() int {
	if r.message != nil {
		return r.message.Msgsize()
	}
	return len(r.Body)
}

// LateEncoder is a Caller that may end in a Link. It is then handed large requests
// unencoded, so that they take no memory while they wait for the network.
type LateEncoder interface {
	EncodesLate() bool
}

// EncodesLate reports whether c may be handed requests that are not yet encoded.
func EncodesLate(c Caller) bool {
	late, ok := c.(LateEncoder)
	return ok && late.EncodesLate()
}

// Caller carries out a request, here or elsewhere. Its errors are *txn.Error.
type Caller interface {
	Call(ctx context.Context, req Request) ([]byte, error)
}

// CallerFunc makes a function a Caller.
type CallerFunc func(ctx context.Context, req Request) ([]byte, error)

// Call calls f.
func (f CallerFunc) Call(ctx context.Context, req Request) ([]byte, error) { return f(ctx, req) }

// Method is a call that takes a Q and returns an R.
type Method[Q, R any] struct {
	ID            MethodID
	request       func(*Q) codec.Message
	reply         func(*R) codec.Message
	decodeRequest func([]byte) (*Q, error)
	decodeReply   func([]byte) (*R, error)
	firstRequest  func([]byte) (*Q, []byte, error)
	firstReply    func([]byte) (*R, []byte, error)
}

// NewMethod declares a method.
func NewMethod[Q, R any, PQ codec.Pointer[Q], PR codec.Pointer[R]](id MethodID) Method[Q, R] {
	return Method[Q, R]{
		ID:            id,
		request:       func(q *Q) codec.Message { return PQ(q) },
		reply:         func(r *R) codec.Message { return PR(r) },
		decodeRequest: codec.Decode[Q, PQ],
		decodeReply:   codec.Decode[R, PR],
		firstRequest:  codec.DecodeFirst[Q, PQ],
		firstReply:    codec.DecodeFirst[R, PR],
	}
}

// Call sends q through c. A leader on this node is handed q itself, so neither
// side may change a request or a reply afterwards.
func (m Method[Q, R]) Call(ctx context.Context, c Caller, q *Q) (*R, error) {
	if g, ok := c.(*Group); ok && g.local() {
		reply, served, err := m.callHere(ctx, g, q)
		if served {
			return reply, err
		}
	}
	req := Request{Header: Header{Method: m.ID}}
	message := m.request(q)
	if step, ok := message.(continuer); ok {
		req.Continues = step.Continues()
	}
	if EncodesLate(c) && message.Msgsize() > memory.Medium {
		req.message = message
	} else {
		req.Body = codec.Encode(message)
	}
	body, err := c.Call(ctx, req)
	if err != nil {
		return nil, err
	}
	reply, err := m.decodeReply(body)
	if err != nil {
		return nil, txn.NoReply.Errorf("unreadable reply to method %d: %v", m.ID, err)
	}
	return reply, nil
}

// callHere calls a leader on this node without encoding the request or the reply. If
// served is false, the caller must send the request in the ordinary way.
func (m Method[Q, R]) callHere(ctx context.Context, g *Group, q *Q) (reply *R, served bool, err error) {
	fn, ok := g.peers.Mux.plain[m.ID].typed.(typedHandler[Q, R])
	if !ok {
		return nil, false, nil
	}
	reply, err = fn(ctx, g.headerHere(m.ID), q)
	served = err == nil || !Undelivered(err)
	return reply, served, err
}

// typedHandler returns a reply that is not nil, or a *txn.Error.
type typedHandler[Q, R any] func(context.Context, Header, *Q) (*R, error)

func (typedHandler[Q, R]) handles() {}

// Handle makes fn the handler of m. A nil reply stands for the zero one.
func (m Method[Q, R]) Handle(mux *Mux, fn func(context.Context, Header, *Q) (*R, error)) {
	if mux.plain[m.ID].encoded != nil {
		panic(fmt.Sprintf("rpc: method %d has two handlers", m.ID))
	}
	typed := typedHandler[Q, R](func(ctx context.Context, h Header, q *Q) (*R, error) {
		reply, err := fn(ctx, h, q)
		if err != nil {
			return nil, txn.AsError(err)
		}
		if reply == nil {
			reply = new(R)
		}
		return reply, nil
	})
	mux.plain[m.ID] = handler{typed: typed, encoded: func(ctx context.Context, req Request) ([]byte, error) {
		q, err := m.decodeRequest(req.Body)
		if err != nil {
			return nil, txn.Invalid.Errorf("unreadable request for method %d: %v", m.ID, err)
		}
		reply, err := typed(ctx, req.Header, q)
		if err != nil {
			return nil, err
		}
		return codec.Encode(m.reply(reply)), nil
	}}
}

// Mux hands each request to its method's handler. Handlers are added before
// the first call.
type Mux struct {
	plain, bundles [256]handler
}

// handler serves a method for other nodes, and without encoding for this one.
type handler struct {
	encoded CallerFunc
	typed   interface{ handles() }
}

// Call runs the handler.
func (m *Mux) Call(ctx context.Context, req Request) ([]byte, error) {
	serve := m.plain[req.Method].encoded
	if req.Bundle {
		serve = m.bundles[req.Method].encoded
	}
	if serve == nil {
		return nil, txn.Invalid.Errorf("this node does not know method %d; it may need an upgrade", req.Method)
	}
	return serve(ctx, req)
}
