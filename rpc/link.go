package rpc

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/limit/memory"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

const (
	// A link with calls outstanding breaks after silentProbes unanswered
	// probes. A call itself has no time limit, as it may be queued for a lock.
	probePeriod  = 200 * time.Millisecond
	silentProbes = 5
	// CancelGrace is how long a request with AwaitAnswer waits after it was cancelled.
	CancelGrace = time.Second
)

// Link is the calling end of a stream. Once broken, it stays broken.
type Link struct {
	name  string
	ctx   context.Context
	fail  context.CancelCauseFunc
	tasks *tasks.Group
	out   *outbox
	heard atomic.Bool // a frame has arrived since watch last looked
	// encoding is held to encode a large request and queue it.
	encoding tasks.Mutex
	// queued is when the server last said that a request waits for memory.
	queued atomic.Pointer[time.Time]

	mu      sync.Mutex
	lastID  callID
	pending map[callID]pendingCall // nil once broken
}

type pendingCall struct {
	ctx   context.Context
	reply chan arrival
	// counted is the size of reply that the share in ctx has made room for.
	counted int
}

// arrival is what came for a call. It is zero if the link broke.
type arrival struct {
	record
	// skipped, unless zero, is the size of a reply that there was no room for.
	skipped int
}

// NewLink starts calling over s. When the link breaks it calls hangUp, which
// must make the stream's methods return.
func NewLink(name string, s Stream, hangUp func()) *Link {
	l := &Link{name: name, tasks: tasks.New(), out: newOutbox(), encoding: tasks.NewMutex(), pending: make(map[callID]pendingCall)}
	l.ctx, l.fail = context.WithCancelCause(context.Background())
	l.tasks.Go(func() { l.fail(l.out.run(l.ctx, s)) })
	l.tasks.Go(func() { l.fail(readRecords(s, l)) })
	l.tasks.Go(func() {
		l.watch()
		l.mu.Lock()
		for _, call := range l.pending {
			close(call.reply)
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
	silent := 0 // periods in a row
	for tasks.Sleep(l.ctx, probePeriod) {
		l.mu.Lock()
		busy := len(l.pending) > 0
		l.mu.Unlock()
		heard := l.heard.Swap(false)
		if heard || !busy && silent == 0 {
			silent = 0
			continue
		}
		silent++
		if silent >= silentProbes {
			l.fail(errors.New("it stopped answering"))
		} else {
			l.out.put(kindPing, 0, nil, nil)
		}
	}
}

func (l *Link) progress(bool) { l.heard.Store(true) }

func (l *Link) handle(r record) error {
	switch r.kind {
	case kindReply, kindError, kindResend:
		if reply := l.forget(r.id); reply != nil {
			reply <- arrival{record: r}
		}
	case kindQueued:
		l.queued.Store(new(time.Now()))
	default: // a pong, or a kind from a later version
	}
	return nil
}

// expect notes that a call awaits an answer. If id is zero, it picks a new one.
func (l *Link) expect(id callID, call pendingCall) (callID, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.pending == nil {
		return 0, l.notSent(context.Cause(l.ctx))
	}
	if id == 0 {
		l.lastID++
		id = l.lastID
	}
	l.pending[id] = call
	return id, nil
}

// forget stops expecting an answer to a call. It returns the call's channel, or nil if
// no answer was expected.
func (l *Link) forget(id callID) chan arrival {
	l.mu.Lock()
	defer l.mu.Unlock()
	call := l.pending[id]
	delete(l.pending, id)
	return call.reply
}

// Broken reports whether the link can no longer carry calls.
func (l *Link) Broken() bool { return l.ctx.Err() != nil }

// EncodesLate makes Link a LateEncoder.
func (l *Link) EncodesLate() bool { return true }

// Call has req served once. Without an answer it fails with NotSent or NoReply.
//
// The exception is a node that is itself serving a read, and has no room for the
// reply: it waits and asks again, as requests between nodes may be doubled.
func (l *Link) Call(ctx context.Context, req Request) ([]byte, error) {
	counted := 0
	for {
		got, err := l.exchange(req, pendingCall{ctx: ctx, reply: make(chan arrival, 1), counted: counted})
		if err != nil {
			return nil, err
		}
		if got.skipped == 0 {
			return l.result(got.record)
		}
		if err := memory.ReplyShare(ctx).Grow(ctx, got.skipped-counted); err != nil {
			return nil, txn.NoReply.Errorf("%s: %s", l.name, txn.Detail(err))
		}
		counted = got.skipped
	}
}

// exchange sends req, and sends it again if the server had to skip it.
func (l *Link) exchange(req Request, call pendingCall) (arrival, error) {
	id, err := l.sendFirst(req, call)
	for err == nil {
		var got arrival
		got, err = l.await(id, call, req.AwaitAnswer)
		if got.kind != kindResend {
			return got, err
		}
		if call.ctx.Err() != nil {
			l.out.put(kindCancel, id, nil, nil)
			return arrival{}, l.notSent(call.ctx.Err())
		}
		// The server's pool bounds the requests that are sent again, so they need not
		// wait for room in the outbox.
		_, err = l.send(id, req, call)
	}
	return arrival{}, err
}

// sendFirst waits for room in the outbox, and sends a request for the first time.
// Requests that are not yet encoded take turns, or all of them would be encoded at once
// when there was room.
func (l *Link) sendFirst(req Request, call pendingCall) (callID, error) {
	if req.message != nil {
		if err := l.encoding.LockContext(call.ctx); err != nil {
			return 0, l.notSent(err)
		}
		defer l.encoding.Unlock()
	}
	if err := l.out.waitForRoom(call.ctx, l.ctx); err != nil {
		return 0, l.notSent(err)
	}
	if err := call.ctx.Err(); err != nil {
		return 0, l.notSent(err)
	}
	if bytes := req.size(); l.reservesFirst(bytes) {
		return l.sendReserve(req, bytes, call)
	}
	return l.send(0, req, call)
}

func (l *Link) send(id callID, req Request, call pendingCall) (callID, error) {
	body := req.Body
	if req.message != nil {
		body = codec.Encode(req.message)
	}
	if len(body) > maxPayloadBytes {
		return 0, txn.TooLarge.Errorf("a request is %d bytes; the limit is %d", len(body), maxPayloadBytes)
	}
	id, err := l.expect(id, call)
	if err != nil {
		return 0, err
	}
	var head [headerBytes]byte
	l.out.put(kindRequest, id, appendHeader(head[:0], req.Header), body)
	return id, nil
}

// await waits for the answer to a call. If the caller gives up first, it tells the
// server to cancel the call.
func (l *Link) await(id callID, call pendingCall, awaitAnswer bool) (arrival, error) {
	select {
	case got := <-call.reply:
		return got, nil
	case <-call.ctx.Done():
	}
	l.out.put(kindCancel, id, nil, nil)
	if awaitAnswer {
		select {
		case got := <-call.reply:
			return got, nil
		case <-time.After(CancelGrace):
		}
	}
	l.forget(id)
	return arrival{}, txn.NoReply.Errorf("%s: %v", l.name, call.ctx.Err())
}

func (l *Link) notSent(cause error) error { return txn.NotSent.Errorf("%s: %v", l.name, cause) }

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
