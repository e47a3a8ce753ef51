package rpc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"reflect"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

// pipe is one end of an in-memory Stream, on which each frame takes delay.
type pipe struct {
	ctx     context.Context
	in, out chan []byte
	delay   time.Duration
	frames  atomic.Int64
	bytes   atomic.Int64
}

func (p *pipe) Send(frame []byte) error {
	tasks.Sleep(p.ctx, p.delay)
	select {
	case p.out <- bytes.Clone(frame):
		p.frames.Add(1)
		p.bytes.Add(int64(len(frame)))
		return nil
	case <-p.ctx.Done():
		return io.ErrClosedPipe
	}
}

func (p *pipe) Recv() ([]byte, error) {
	select {
	case frame := <-p.in:
		return frame, nil
	case <-p.ctx.Done():
		return nil, io.EOF
	}
}

// connect links to handler or, if that is nil, to a peer that reads nothing.
func connect(t *testing.T, delay time.Duration, handler CallerFunc) (*Link, *pipe) {
	return connectWithin(t, delay, handler, Budget{})
}

func connectWithin(t *testing.T, delay time.Duration, handler CallerFunc, budget Budget) (*Link, *pipe) {
	ctx, hangUp := context.WithCancel(t.Context())
	up, down, workers := make(chan []byte), make(chan []byte), tasks.New()
	near := &pipe{ctx: ctx, in: down, out: up, delay: delay}
	if handler != nil {
		workers.Go(func() {
			_ = ServeLink(ctx, &pipe{ctx: ctx, in: up, out: down, delay: delay}, hangUp, &Handler{handler, budget}, workers)
		})
	}
	link := NewLink("peer", near, hangUp)
	t.Cleanup(func() {
		_ = link.Close()
		workers.Close()
	})
	return link, near
}

func echo(_ context.Context, req Request) ([]byte, error) { return req.Body, nil }

func expectEcho(t *testing.T, c Caller, body []byte) {
	t.Helper()
	if reply, err := c.Call(t.Context(), Request{Body: body}); err != nil || !bytes.Equal(reply, body) {
		t.Errorf("sent %.20q and got %.20q, %v", body, reply, err)
	}
}

func expectCode(t *testing.T, err error, want txn.Code) {
	t.Helper()
	if err == nil || txn.CodeOf(err) != want {
		t.Errorf("got %v, want %v", err, want)
	}
}

func TestConcurrentCallsShareFrames(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		link, near := connect(t, time.Millisecond, echo)
		var calls sync.WaitGroup
		for i := range 500 {
			calls.Go(func() { expectEcho(t, link, fmt.Append(nil, i)) })
		}
		calls.Wait()
		if near.frames.Load() > 2 {
			t.Fatalf("500 calls took %d frames", near.frames.Load())
		}
	})
}

func TestHeadersAndErrorsCrossALink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		header := Header{Method: 1, Cluster: 1 << 60, From: 3, To: 4, Group: 5, Relay: true}
		refusal := txn.Error{Code: txn.NotLeader, Detail: "why", Leader: 2, ID: txn.ID{1}}
		link, _ := connect(t, 0, func(_ context.Context, req Request) ([]byte, error) {
			if req.Header != header {
				t.Errorf("the header arrived as %+v", req.Header)
			}
			return nil, &refusal
		})
		if _, err := link.Call(t.Context(), Request{Header: header}); err == nil || !reflect.DeepEqual(*txn.AsError(err), refusal) {
			t.Fatalf("the error arrived as %#v", err)
		}
	})
}

func TestALargeRecordCrossesASlowNetwork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		link, _ := connect(t, probePeriod, echo)
		expectEcho(t, link, bytes.Repeat([]byte("1234567"), txn.MaxValueBytes/7))
	})
}

func TestAnOversizedMessageFailsOnlyItsOwnCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		huge := make([]byte, maxPayloadBytes+headerBytes+1)
		link, _ := connect(t, 0, func(_ context.Context, req Request) ([]byte, error) {
			if len(req.Body) == 0 {
				return huge, nil
			}
			return req.Body, nil
		})
		_, err := link.Call(t.Context(), Request{Body: huge})
		expectCode(t, err, txn.TooLarge)
		_, err = link.Call(t.Context(), Request{})
		expectCode(t, err, txn.Internal)
		expectEcho(t, link, []byte("still up"))
	})
}

func TestCancellingReachesTheHandler(t *testing.T) {
	for name, c := range map[string]struct {
		awaitAnswer   bool
		cleanup, wait time.Duration
		want          txn.Code
	}{
		"at once":                       {false, CancelGrace / 2, 0, txn.NoReply},
		"AwaitAnswer gets the answer":   {true, CancelGrace / 2, CancelGrace / 2, txn.Aborted},
		"AwaitAnswer waits only so far": {true, 2 * CancelGrace, CancelGrace, txn.NoReply},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var cancelled atomic.Bool
				link, _ := connect(t, 0, func(ctx context.Context, _ Request) ([]byte, error) {
					<-ctx.Done()
					cancelled.Store(true)
					time.Sleep(c.cleanup)
					return nil, txn.Aborted
				})
				// A minute also shows that a slow handler does not break the link.
				ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
				defer cancel()
				start := time.Now()
				_, err := link.Call(ctx, Request{AwaitAnswer: c.awaitAnswer})
				expectCode(t, err, c.want)
				synctest.Wait()
				if time.Since(start) != time.Minute+c.wait || !cancelled.Load() || link.Broken() {
					t.Errorf("returned after %v; cancelled %v, broken %v", time.Since(start), cancelled.Load(), link.Broken())
				}
				_, err = link.Call(ctx, Request{})
				expectCode(t, err, txn.NotSent)
			})
		})
	}
}

func TestASilentPeerBreaksOnlyABusyLink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		link, _ := connect(t, 0, nil)
		time.Sleep(time.Minute)
		if link.Broken() {
			t.Fatal("an idle link broke")
		}
		start := time.Now()
		_, err := link.Call(t.Context(), Request{})
		expectCode(t, err, txn.NoReply)
		if took := time.Since(start); took > (silentProbes+1)*probePeriod || !link.Broken() {
			t.Errorf("the call failed after %v", took)
		}
		_, err = link.Call(t.Context(), Request{})
		expectCode(t, err, txn.NotSent)
	})
}

func TestAFullOutboxHoldsSendersBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		link, _ := connect(t, 0, nil)
		body, errs := make([]byte, maxQueuedBytes/2), make(chan error)
		for range 6 {
			go func() {
				_, err := link.Call(t.Context(), Request{Body: body})
				errs <- err
			}()
			synctest.Wait()
		}
		queued := 0
		for range 6 {
			if errors.Is(<-errs, txn.NoReply) {
				queued++
			}
		}
		if queued != 3 {
			t.Fatalf("%d requests were queued, want one being sent and two behind it", queued)
		}
	})
}

func TestTooManyCallsAreRefusedUnsent(t *testing.T) {
	s := &linkServer{ctx: t.Context(), out: newOutbox(), calls: make(map[callID]context.CancelFunc)}
	for id := range callID(maxServedCalls) {
		s.calls[id] = func() {}
	}
	request := record{kind: kindRequest, id: maxServedCalls, payload: appendHeader(nil, Header{})}
	if err := s.handle(request); err != nil {
		t.Fatal(err)
	}
	replies, _ := parse(s.out.queued, len(s.out.queued))
	_, err := new(Link).result(replies[0])
	expectCode(t, err, txn.NotSent)
	request.id = 1
	if s.handle(request) == nil {
		t.Error("a call id was accepted twice")
	}
}
