package rpc

import (
	"context"
	"fmt"

	"github.com/tinylib/msgp/msgp"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/txn"
)

// A bundle is several requests of one method for one leader, sent as one call
// and served on one goroutine. Its body is the requests, one after another. Its
// reply has, for each, whether it failed, and then the error or the reply.
//
// A bundle is only a shortcut. Its handler declines, with NotSent, a request
// that would hold up the others, and the caller then sends it by itself.

const (
	maxBundle = 128
	// maxBundledBytes is the size of the largest request that joins a bundle.
	maxBundledBytes = 2 << 10
	// bundleReplyBytes is where a handler starts to decline the rest.
	bundleReplyBytes = 1 << 20
)

// ErrDeclined answers a request of a bundle that must be sent by itself.
var ErrDeclined = txn.NotSent.Errorf("the request would hold up its bundle")

// Later finishes a request of a bundle, once all of them have begun.
type Later[R any] func() (*R, error)

type answer[R any] struct {
	reply *R
	err   error
}

type bundleHandler[Q, R any] func(context.Context, Header, []*Q) []answer[R]

func (bundleHandler[Q, R]) handles() {}

// HandleBundles lets m's requests come in bundles. It calls begin for every request
// of a bundle, and only then the functions that begin has returned.
func (m Method[Q, R]) HandleBundles(mux *Mux, begin func(context.Context, Header, *Q) Later[R]) {
	typed := bundleHandler[Q, R](func(ctx context.Context, h Header, requests []*Q) []answer[R] {
		ends := make([]Later[R], len(requests))
		for i, q := range requests {
			ends[i] = begin(ctx, h, q)
		}
		answers := make([]answer[R], len(requests))
		size := 0
		for i, end := range ends {
			if size >= bundleReplyBytes {
				answers[i].err = ErrDeclined
				continue
			}
			reply, err := end()
			if err != nil {
				answers[i].err = txn.AsError(err)
				continue
			}
			if reply == nil {
				reply = new(R)
			}
			answers[i].reply = reply
			size += m.reply(reply).Msgsize()
		}
		return answers
	})
	mux.bundles[m.ID] = handler{typed: typed, encoded: func(ctx context.Context, req Request) ([]byte, error) {
		requests, err := m.decodeBundle(req.Body)
		if err != nil {
			return nil, txn.Invalid.Errorf("unreadable bundle for method %d: %v", m.ID, err)
		}
		return m.encodeAnswers(typed(ctx, req.Header, requests)), nil
	}}
}

// callBundle makes one attempt, at the likeliest leader.
func (m Method[Q, R]) callBundle(ctx context.Context, g *Group, requests []*Q) ([]answer[R], error) {
	if here, ok := g.peers.Mux.bundles[m.ID].typed.(bundleHandler[Q, R]); ok && g.local() {
		return here(ctx, g.headerHere(m.ID), requests), nil
	}
	size := 0
	for _, q := range requests {
		size += m.request(q).Msgsize()
	}
	body := make([]byte, 0, size)
	for _, q := range requests {
		body = codec.Append(body, m.request(q))
	}
	req := Request{Header: Header{Method: m.ID, Group: g.id, Bundle: true}, Body: body}
	body, err := g.peers.send(ctx, txn.NodeID(g.guess.Load()), req, true)
	if err != nil {
		return nil, err
	}
	answers, err := m.decodeAnswers(body, len(requests))
	if err != nil {
		return nil, txn.NoReply.Errorf("unreadable reply to a bundle of method %d: %v", m.ID, err)
	}
	return answers, nil
}

func (m Method[Q, R]) decodeBundle(body []byte) (requests []*Q, err error) {
	for len(body) > 0 {
		if len(requests) == maxBundle {
			return nil, fmt.Errorf("it has over %d requests", maxBundle)
		}
		var q *Q
		if q, body, err = m.firstRequest(body); err != nil {
			return nil, err
		}
		requests = append(requests, q)
	}
	return requests, nil
}

func (m Method[Q, R]) encodeAnswers(answers []answer[R]) []byte {
	message := func(a answer[R]) codec.Message {
		if a.err != nil {
			return txn.AsError(a.err)
		}
		return m.reply(a.reply)
	}
	size := 0
	for _, a := range answers {
		size += msgp.BoolSize + message(a).Msgsize()
	}
	body := make([]byte, 0, size)
	for _, a := range answers {
		body = codec.Append(msgp.AppendBool(body, a.err != nil), message(a))
	}
	return body
}

func (m Method[Q, R]) decodeAnswers(body []byte, n int) (answers []answer[R], err error) {
	answers = make([]answer[R], n)
	for i := range answers {
		var failed bool
		if failed, body, err = msgp.ReadBoolBytes(body); err != nil {
			return nil, err
		}
		if failed {
			answers[i].err, body, err = codec.DecodeFirst[txn.Error](body)
		} else {
			answers[i].reply, body, err = m.firstReply(body)
		}
		if err != nil {
			return nil, err
		}
	}
	if len(body) > 0 {
		return nil, fmt.Errorf("it has over %d answers", n)
	}
	return answers, nil
}
