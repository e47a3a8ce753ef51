package rpc

import (
	"cmp"
	"context"
	"runtime"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

// stragglerTime is how long a round that has failed waits for its other requests,
// so that its caller mostly learns what they did.
const stragglerTime = 100 * time.Millisecond

// Fanout calls one method at several leaders at once. The requests that
// concurrent callers have for one leader travel as a bundle.
type Fanout[Q, R any] struct {
	method Method[Q, R]
	router *Router
	tasks  *tasks.Group

	mu     sync.Mutex
	unsent map[*Group]*bundle[Q, R]
}

// NewFanout returns a fanout whose goroutines belong to group. The method must
// be safe to repeat, and have a handler for bundles unless every leg is Unbatched.
func NewFanout[Q, R any](m Method[Q, R], router *Router, group *tasks.Group) *Fanout[Q, R] {
	return &Fanout[Q, R]{method: m, router: router, tasks: group, unsent: make(map[*Group]*bundle[Q, R])}
}

// Leg is one request of a round.
type Leg[Q any] struct {
	Group   txn.GroupID
	Request *Q
	// Unbatched keeps a request that is expected to wait out of any bundle.
	Unbatched bool

	answered bool
}

// round is one call of Each.
type round[Q, R any] struct {
	fanout   *Fanout[Q, R]
	legs     []Leg[Q]
	onAnswer func(int, *R, error)
	wake     chan struct{} // signalled at the first failure, and the last answer

	mu      sync.Mutex
	left    int // how many legs have not ended
	failure error
	// ctx is the caller's, until a leg is sent unbatched. From then on cancel ends it.
	ctx    context.Context
	cancel context.CancelFunc
}

// leg is a place in a round.
type leg[Q, R any] struct {
	*round[Q, R]
	index int
}

type bundle[Q, R any] struct{ legs []leg[Q, R] }

// Each sends the requests. Before it returns, it calls onAnswer once for each of them,
// and for one at a time. onAnswer must not block. The first failure cancels the other
// requests, and is the error returned.
func (f *Fanout[Q, R]) Each(ctx context.Context, legs []Leg[Q], onAnswer func(i int, reply *R, err error)) error {
	switch len(legs) {
	case 0:
		return nil
	case 1:
		reply, err := f.method.Call(ctx, f.router.To(legs[0].Group), legs[0].Request)
		onAnswer(0, reply, err)
		return err
	}
	r := &round[Q, R]{fanout: f, legs: legs, onAnswer: onAnswer, wake: make(chan struct{}, 1), left: len(legs), ctx: ctx}
	for i := range legs {
		l := leg[Q, R]{r, i}
		bundled := ctx.Err() == nil && f.join(l)
		if !bundled {
			l.sendUnbatched()
		}
	}
	select {
	case <-r.wake:
	case <-ctx.Done():
	}
	return r.close()
}

var errAbandoned = txn.NoReply.Errorf("the request was cancelled")

// close cancels the legs that have not ended, waits briefly for them, and returns the
// round's failure.
func (r *round[Q, R]) close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.cancel != nil {
		r.cancel()
	}
	if r.left == 0 {
		return r.failure
	}
	r.failure = cmp.Or[error](r.failure, errAbandoned)
	timeout := time.After(stragglerTime)
	for r.left > 0 {
		r.mu.Unlock()
		select {
		case <-r.wake:
			r.mu.Lock()
		case <-timeout:
			r.mu.Lock()
			for i := range r.legs {
				r.record(i, nil, errAbandoned)
			}
		}
	}
	return r.failure
}

// record ends a leg, unless it has ended. The caller holds mu.
func (r *round[Q, R]) record(i int, reply *R, err error) {
	if r.legs[i].answered {
		return
	}
	r.legs[i].answered = true
	r.left--
	r.onAnswer(i, reply, err)
	firstFailure := err != nil && r.failure == nil
	if firstFailure {
		r.failure = err
	}
	if firstFailure || r.left == 0 {
		tasks.Signal(r.wake)
	}
}

func (l leg[Q, R]) end(reply *R, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.record(l.index, reply, err)
}

// sendUnbatched makes the ordinary call, which looks for the leader and may wait there.
func (l leg[Q, R]) sendUnbatched() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.failure != nil {
		l.record(l.index, nil, errAbandoned)
		return
	}
	if l.cancel == nil {
		l.ctx, l.cancel = context.WithCancel(l.ctx)
	}
	f, ctx, to := l.fanout, l.ctx, l.legs[l.index] // copied while mu is held
	started := f.tasks.Go(func() { l.end(f.method.Call(ctx, f.router.To(to.Group), to.Request)) })
	if !started {
		l.record(l.index, nil, txn.NoReply.Errorf("the node is stopping"))
	}
}

// join adds a leg to the next bundle for its leader, and reports whether it could.
func (f *Fanout[Q, R]) join(l leg[Q, R]) bool {
	to := &l.legs[l.index]
	g := f.router.To(to.Group)
	if to.Unbatched || !g.Answering() || f.method.request(to.Request).Msgsize() > maxBundledBytes {
		return false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	b := f.unsent[g]
	if b == nil || len(b.legs) == maxBundle {
		b = &bundle[Q, R]{}
		started := f.tasks.Go(func() { f.send(g, b) })
		if !started {
			return false
		}
		f.unsent[g] = b
	}
	b.legs = append(b.legs, l)
	return true
}

// send sends a bundle. Each request that the leader did not serve is then sent unbatched.
func (f *Fanout[Q, R]) send(g *Group, b *bundle[Q, R]) {
	runtime.Gosched() // lets the callers that are ready to run join
	f.mu.Lock()
	if f.unsent[g] == b {
		delete(f.unsent, g)
	}
	f.mu.Unlock()
	requests := make([]*Q, len(b.legs))
	for i, l := range b.legs {
		requests[i] = l.legs[l.index].Request
	}
	answers, err := f.method.callBundle(f.tasks.Context(), g, requests)
	for i, l := range b.legs {
		if err != nil || answers[i].err != nil && Undelivered(answers[i].err) {
			l.sendUnbatched()
		} else {
			l.end(answers[i].reply, answers[i].err)
		}
	}
}
