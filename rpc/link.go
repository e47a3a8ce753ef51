package rpc

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

const (
	// A link with calls outstanding breaks after silentProbes unanswered
	// probes. A call itself has no time limit, as it may be queued for a lock.
	probePeriod  = 200 * time.Millisecond
	silentProbes = 5
	// LingerTime is how long a Linger request waits after it was cancelled.
	LingerTime = time.Second
)

// Link is the calling end of a stream. Once broken, it stays broken.
type Link struct {
	name  string
	ctx   context.Context
	fail  context.CancelCauseFunc
	tasks *tasks.Group
	out   *outbox
	heard atomic.Bool

	mu      sync.Mutex
	lastID  callID
	pending map[callID]chan record // nil once broken
}

// NewLink starts calling over s. When the link breaks it calls hangUp, which
// must make the stream's methods return.
func NewLink(name string, s Stream, hangUp func()) *Link {
	l := &Link{name: name, tasks: tasks.New(), out: newOutbox(), pending: make(map[callID]chan record)}
	l.ctx, l.fail = context.WithCancelCause(context.Background())
	l.tasks.Go(func() { l.fail(l.out.run(l.ctx, s)) })
	l.tasks.Go(func() { l.fail(readRecords(s, l.deliver, func(bool) { l.heard.Store(true) })) })
	l.tasks.Go(func() {
		l.watch()
		l.mu.Lock()
		for _, reply := range l.pending {
			close(reply)
		}
		l.pending = nil
		l.mu.Unlock()
		hangUp()
	})
	return l
}

// watch returns when the link has broken. It counts probes and not time, so a
// pause of this process is not blamed on the other end.
func (l *Link) watch() {
	for silent := 0; tasks.Sleep(l.ctx, probePeriod); {
		l.mu.Lock()
		busy := len(l.pending) > 0
		l.mu.Unlock()
		if l.heard.Swap(false) || !busy && silent == 0 {
			silent = 0
		} else if silent++; silent >= silentProbes {
			l.fail(errors.New("it stopped answering"))
		} else {
			l.out.put(kindPing, 0, nil, nil)
		}
	}
}

func (l *Link) deliver(r record) error {
	if r.kind != kindReply && r.kind != kindError {
		return nil
	}
	if reply := l.forget(r.id); reply != nil {
		reply <- r
	}
	return nil
}

func (l *Link) forget(id callID) chan record {
	l.mu.Lock()
	defer l.mu.Unlock()
	reply := l.pending[id]
	delete(l.pending, id)
	return reply
}

// Broken reports whether the link can no longer carry calls.
func (l *Link) Broken() bool { return l.ctx.Err() != nil }

// Call sends req once. Without an answer it fails with NotSent or NoReply.
func (l *Link) Call(ctx context.Context, req Request) ([]byte, error) {
	if len(req.Body) > maxPayloadBytes {
		return nil, txn.TooLarge.Errorf("a request is %d bytes; the limit is %d", len(req.Body), maxPayloadBytes)
	}
	if err := errors.Join(l.out.waitForRoom(ctx, l.ctx), ctx.Err()); err != nil {
		return nil, txn.NotSent.Errorf("%s: %v", l.name, err)
	}
	reply := make(chan record, 1)
	l.mu.Lock()
	if l.pending == nil {
		l.mu.Unlock()
		return nil, txn.NotSent.Errorf("%s: %v", l.name, context.Cause(l.ctx))
	}
	l.lastID++
	id := l.lastID
	l.pending[id] = reply
	l.mu.Unlock()

	var head [headerBytes]byte
	l.out.put(kindRequest, id, appendHeader(head[:0], req.Header), req.Body)
	select {
	case r := <-reply:
		return l.result(r)
	case <-ctx.Done():
	}
	l.out.put(kindCancel, id, nil, nil)
	if req.Linger {
		select {
		case r := <-reply:
			return l.result(r)
		case <-time.After(LingerTime):
		}
	}
	l.forget(id)
	return nil, txn.NoReply.Errorf("%s: %v", l.name, ctx.Err())
}

func (l *Link) result(r record) ([]byte, error) {
	switch r.kind {
	case kindReply:
		return r.payload, nil
	case kindError:
		failure, err := codec.Decode[txn.Error](r.payload)
		if err != nil {
			return nil, txn.NoReply.Errorf("%s: unreadable error: %v", l.name, err)
		}
		return nil, failure
	default:
		return nil, txn.NoReply.Errorf("%s: %v", l.name, context.Cause(l.ctx))
	}
}

// Close breaks the link and waits for its goroutines.
func (l *Link) Close() error {
	l.fail(errors.New("the connection was closed"))
	l.tasks.Close()
	return nil
}

// maxServedCalls bounds the handlers that run for one link.
const maxServedCalls = 32 << 10

// ServeLink is the answering end of a stream. It runs handlers on workers, and
// returns when the stream has failed and they have all returned.
func ServeLink(ctx context.Context, s Stream, handler Caller, workers *tasks.Group) error {
	ctx, stop := context.WithCancel(ctx)
	server := &linkServer{ctx: ctx, detached: context.WithoutCancel(ctx), handler: handler, workers: workers, out: newOutbox(), calls: make(map[callID]context.CancelFunc)}
	context.AfterFunc(ctx, server.cancelAll)
	server.running.Go(func() {
		_ = server.out.run(ctx, s) // the reader meets, and reports, the same failure
		stop()
	})
	err := readRecords(s, server.handle, func(partial bool) {
		if partial {
			server.out.put(kindPong, 0, nil, nil)
		}
	})
	stop()
	server.running.Wait()
	return err
}

type linkServer struct {
	ctx context.Context
	// detached is the parent of the calls, which spares ctx a second list of them.
	detached context.Context
	handler  Caller
	workers  *tasks.Group
	out      *outbox
	running  sync.WaitGroup

	mu    sync.Mutex
	calls map[callID]context.CancelFunc
}

func (s *linkServer) handle(r record) error {
	// A caller that does not read its replies gets no more work done.
	if err := s.out.waitForRoom(s.ctx, s.ctx); err != nil {
		return err
	}
	switch r.kind {
	case kindRequest:
		return s.start(r)
	case kindPing:
		s.out.put(kindPong, 0, nil, nil)
	case kindCancel:
		s.cancel(r.id, false)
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
	if err := s.ctx.Err(); err != nil {
		return err
	}
	if s.calls[r.id] != nil {
		return fmt.Errorf("call id %d is in use", r.id)
	}
	if len(s.calls) >= maxServedCalls {
		s.reply(r.id, nil, txn.NotSent.Errorf("overloaded: %d calls are running for this connection", maxServedCalls))
		return nil
	}
	ctx, cancel := context.WithCancel(s.detached)
	s.calls[r.id] = cancel
	s.running.Add(1)
	if !s.workers.Go(func() {
		defer s.running.Done()
		body, err := s.handler.Call(ctx, req)
		if s.out.waitForRoom(s.ctx, s.ctx) == nil {
			s.reply(r.id, body, err)
		}
		s.cancel(r.id, true)
	}) {
		s.running.Done()
		return errors.New("the node is stopping")
	}
	return nil
}

func (s *linkServer) reply(id callID, body []byte, err error) {
	if err == nil && len(body) > maxPayloadBytes {
		// The caller would break the link, and fail its other calls too.
		err = txn.Internal.Errorf("a reply is %d bytes; the limit is %d", len(body), maxPayloadBytes)
	}
	if err != nil {
		s.out.put(kindError, id, nil, codec.Encode(txn.AsError(err)))
	} else {
		s.out.put(kindReply, id, nil, body)
	}
}

func (s *linkServer) cancel(id callID, finished bool) {
	s.mu.Lock()
	cancel := s.calls[id]
	if finished {
		delete(s.calls, id)
	}
	s.mu.Unlock()
	if cancel != nil {
		cancel()
	}
}

func (s *linkServer) cancelAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, cancel := range s.calls {
		cancel()
	}
}
