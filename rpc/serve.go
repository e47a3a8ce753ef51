package rpc

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/limit/memory"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

// maxServedCalls bounds the handlers that run for one link.
const maxServedCalls = 32 << 10

// Handler is what a link's requests are given to, and the memory that they may take.
type Handler struct {
	Caller
	Budget Budget
}

// ServeLink is the answering end of a stream. It runs handlers on workers, and
// returns when the stream has failed and they have all returned. hangUp must
// make the stream's methods return.
func ServeLink(ctx context.Context, s Stream, hangUp func(), handler *Handler, workers *tasks.Group) error {
	ctx, stop := context.WithCancel(ctx)
	server := &linkServer{
		ctx: ctx, detached: context.WithoutCancel(ctx), hangUp: hangUp, handler: handler.Caller, budget: &handler.Budget,
		workers: workers, out: newOutbox(), calls: make(map[callID]context.CancelFunc),
	}
	context.AfterFunc(ctx, server.cancelAll)
	server.running.Go(func() {
		_ = server.out.run(ctx, s) // the reader meets, and reports, the same failure
		stop()
	})
	err := readRecords(s, server)
	stop()
	hangUp()
	server.running.Wait()
	server.releaseAll()
	return err
}

// linkServer is the state of ServeLink.
type linkServer struct {
	ctx context.Context
	// detached is the parent of the calls' contexts. cancelAll ends those, so ctx need
	// not keep a second list of them.
	detached context.Context
	hangUp   func()
	handler  Caller
	budget   *Budget
	workers  *tasks.Group
	out      *outbox
	running  sync.WaitGroup
	watching sync.Once
	heard    atomic.Bool

	mu       sync.Mutex
	calls    map[callID]context.CancelFunc
	invited  map[callID]reservation // skipped requests that were asked for again
	arriving *memory.Share          // of the request that is being read
}

func (s *linkServer) progress(partial bool) {
	s.heard.Store(true)
	// A caller breaks the link if it hears nothing, and its pings are stuck behind
	// the record that it is sending.
	if partial && !s.out.sending.Load() {
		s.out.put(kindPong, 0, nil, nil)
	}
}

func (s *linkServer) handle(r record) error {
	// A caller that does not read its replies gets no more work done.
	if err := s.out.waitForRoom(s.ctx, s.ctx); err != nil {
		return err
	}
	switch r.kind {
	case kindRequest:
		return s.start(r)
	case kindReserve:
		return s.reserve(r)
	case kindPing:
		s.out.put(kindPong, 0, nil, nil)
	case kindCancel:
		s.cancel(r.id)
	default: // a kind from a later version
	}
	return nil
}

func (s *linkServer) start(r record) error {
	req, err := parseRequest(r.payload)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	share := s.arriving
	s.arriving = nil
	ctx, err := s.register(r.id)
	if ctx == nil {
		share.Release()
		return err
	}
	started := s.workers.Go(func() { s.serve(ctx, r.id, req, share) })
	if !started {
		s.running.Done()
		share.Release()
		return errStopping
	}
	return nil
}

var errStopping = errors.New("the node is stopping")

// register returns the context of a new call, which must end with running.Done. The
// context is nil if register has refused the call, or fails. The caller holds mu.
func (s *linkServer) register(id callID) (context.Context, error) {
	if err := s.ctx.Err(); err != nil {
		return nil, err
	}
	if err := s.checkUnused(id); err != nil {
		return nil, err
	}
	if len(s.calls) >= maxServedCalls {
		s.reply(id, nil, txn.NotSent.Errorf("overloaded: %d calls are running for this connection", maxServedCalls), nil)
		return nil, nil
	}
	ctx, cancel := context.WithCancel(s.detached)
	s.calls[id] = cancel
	s.running.Add(1)
	return ctx, nil
}

func (s *linkServer) checkUnused(id callID) error {
	if _, invited := s.invited[id]; invited || s.calls[id] != nil {
		return fmt.Errorf("call id %d is in use", id)
	}
	return nil
}

func (s *linkServer) serve(ctx context.Context, id callID, req Request, requestShare *memory.Share) {
	defer s.running.Done()
	ctx, replyShare := s.budget.Replies[req.Method].ForReply(ctx)
	body, err := s.handler.Call(ctx, req)
	requestShare.Release()
	counted := replyShare.Detach()
	replyShare.Release()
	if counted != nil {
		s.startWatching()
	}
	if s.out.waitForRoom(s.ctx, s.ctx) == nil {
		s.reply(id, body, err, counted)
	} else {
		counted.Release()
	}
	s.mu.Lock()
	cancel := s.calls[id]
	delete(s.calls, id)
	s.mu.Unlock()
	cancel()
}

// reply queues an answer, and releases share once the answer is sent.
func (s *linkServer) reply(id callID, body []byte, err error, share *memory.Share) {
	if err == nil && len(body) > maxPayloadBytes {
		// The caller would break the link, and fail its other calls too.
		err = txn.Internal.Errorf("a reply is %d bytes; the limit is %d", len(body), maxPayloadBytes)
	}
	if err != nil {
		share.Release()
		s.out.put(kindError, id, nil, codec.Encode(txn.AsError(err)))
	} else {
		s.out.putCounted(kindReply, id, nil, body, share)
	}
}

func (s *linkServer) cancel(id callID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if cancel := s.calls[id]; cancel != nil {
		cancel()
	}
	if reserved, ok := s.invited[id]; ok {
		delete(s.invited, id)
		reserved.share.Release()
	}
}

func (s *linkServer) cancelAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, cancel := range s.calls {
		cancel()
	}
}
