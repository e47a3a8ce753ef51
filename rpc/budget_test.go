package rpc

import (
	"bytes"
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/internal/limit/memory"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

const (
	mib = 1 << 20
	// poolBytes holds three requests of a MiB.
	poolBytes = 4 * mib
	// uncounted is a method without a pool, as Raft's are.
	uncounted MethodID = 1
)

func testBudget(t *testing.T) Budget {
	b := Budget{Overflow: memory.NewRequestPool(poolBytes)}
	b.Requests[0], b.Replies[0] = memory.NewRequestPool(poolBytes), memory.NewReplyPool(poolBytes)
	t.Cleanup(func() {
		if used := b.Requests[0].Used() + b.Replies[0].Used() + b.Overflow.Used(); used != 0 {
			t.Errorf("%d bytes were never given back", used)
		}
	})
	return b
}

func TestRequestsWithoutRoomWaitAndAreServedOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const callers = 40
		var running, served atomic.Int64
		link, near := connectWithin(t, time.Millisecond, func(_ context.Context, req Request) ([]byte, error) {
			if running.Add(1) > 3 {
				t.Error("more requests are in memory than the pool holds")
			}
			time.Sleep(time.Second)
			running.Add(-1)
			served.Add(1)
			return req.Body[:1], nil
		}, testBudget(t))
		var calls sync.WaitGroup
		for i := range byte(callers) {
			calls.Go(func() {
				reply, err := link.Call(t.Context(), Request{Body: bytes.Repeat([]byte{i}, mib)})
				if err != nil || reply[0] != i {
					t.Errorf("call %d got %v, %v", i, reply, err)
				}
			})
			time.Sleep(20 * time.Millisecond)
		}
		calls.Wait()
		// Only the first to find the pool full is sent twice.
		if sent := near.bytes.Load() / mib; served.Load() != callers || sent != callers+1 {
			t.Errorf("%d requests were served, and %d MiB sent", served.Load(), sent)
		}
	})
}

func TestAFullPoolLetsThroughWhatCanFreeIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		lock, large := make(chan struct{}), make([]byte, mib)
		link, _ := connectWithin(t, 0, func(_ context.Context, req Request) ([]byte, error) {
			if len(req.Body) == mib && req.Header == (Header{}) {
				<-lock
			}
			return nil, nil
		}, testBudget(t))
		errs := make(chan error)
		for range 5 {
			go func() {
				_, err := link.Call(t.Context(), Request{Body: large})
				errs <- err
			}()
		}
		synctest.Wait()
		start := time.Now()
		for name, req := range map[string]Request{
			"a small request":     {Body: large[:memory.SmallRequest]},
			"a medium request":    {Body: large[:memory.Medium]},
			"an open transaction": {Header: Header{Continues: true}, Body: large},
			"an uncounted method": {Header: Header{Method: uncounted}, Body: large},
		} {
			if _, err := link.Call(t.Context(), req); err != nil || time.Since(start) > 0 {
				t.Errorf("%s got %v after %v", name, err, time.Since(start))
			}
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		_, err := link.Call(ctx, Request{Body: large, AwaitAnswer: true})
		expectCode(t, err, txn.NotSent)

		expectCode(t, <-errs, txn.NotSent)
		expectCode(t, <-errs, txn.NotSent)
		close(lock)
		for range 3 {
			if err := <-errs; err != nil {
				t.Error(err)
			}
		}
	})
}

// rawCaller sends stream to a server, and returns what that sends and a channel
// that is closed when the link has ended.
func rawCaller(t *testing.T, handler CallerFunc, budget Budget, stream []byte) (<-chan []byte, <-chan struct{}) {
	ctx, hangUp := context.WithCancel(t.Context())
	up, down, ended, workers := make(chan []byte, 1), make(chan []byte), make(chan struct{}), tasks.New()
	up <- stream
	workers.Go(func() {
		defer close(ended)
		_ = ServeLink(ctx, &pipe{ctx: ctx, in: up, out: down}, hangUp, &Handler{handler, budget}, workers)
	})
	t.Cleanup(workers.Close)
	return down, ended
}

func TestACallerThatCannotResendIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		budget := testBudget(t)
		defer budget.Requests[0].TryReserve(poolBytes).Release()
		frames, _ := rawCaller(t, echo, budget, join(record{kindRequest, 1, make([]byte, mib)}))
		frame := <-frames
		replies, _ := parse(frame, len(frame))
		_, err := new(Link).result(replies[0])
		expectCode(t, err, txn.NotSent)
	})
}

func TestAFrozenCallerLosesItsMemory(t *testing.T) {
	for name, stream := range map[string][]byte{
		"in a request":   join(record{kindRequest, 1, make([]byte, mib)})[:100],
		"when invited":   join(record{kindReserve, 1, append(appendHeader(nil, Header{}), 0, 16, 0, 0)}),
		"before a reply": join(record{kindRequest, 1, appendHeader(nil, Header{})}),
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				budget, start := testBudget(t), time.Now()
				frames, ended := rawCaller(t, func(ctx context.Context, _ Request) ([]byte, error) {
					return make([]byte, mib), memory.Count(ctx, mib)
				}, budget, stream)
				<-frames
				synctest.Wait()
				if budget.Requests[0].Used()+budget.Replies[0].Used() == 0 {
					t.Error("nothing was counted")
				}
				<-ended
				if took := time.Since(start); took > memory.StallTime+time.Second {
					t.Errorf("the link lasted %v", took)
				}
			})
		})
	}
}

func TestAPeersReplyCountsBeforeItIsRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool := testBudget(t).Replies[0]
		link, _ := connect(t, 0, func(context.Context, Request) ([]byte, error) { return make([]byte, mib), nil })
		var held atomic.Int64
		var calls sync.WaitGroup
		for range 20 {
			calls.Go(func() {
				ctx, share := pool.ForReply(t.Context())
				defer share.Release()
				reply, err := link.Call(ctx, Request{})
				if holding := held.Add(1); err != nil || len(reply) != mib || holding > 3 {
					t.Errorf("got %d bytes and %v, with %d replies in memory", len(reply), err, holding)
				}
				time.Sleep(time.Second)
				held.Add(-1)
			})
		}
		calls.Wait()
	})
}
