// Package memory bounds the bytes of the requests and replies that a node holds.
//
// A call takes a Share of a Pool before its bytes are in memory, and releases
// it when they no longer are:
//
//	request   length announced -> Reserve -> read, decode, serve -> Release
//	reply     Read -> counted, or dropped and read again -> written -> Release
//
// A call that finds no room waits its turn, and holds nothing large meanwhile.
// Three rules keep that from becoming a deadlock:
//
//  1. Small requests and replies are not counted, so whatever frees a lock passes.
//  2. A call waits for one pool while it holds another only in a fixed order.
//     A call that needs more of the same pool may overdraw it, one at a time.
//  3. If a pool admits nobody for a while, its waiters fail. Its holders are
//     then waiting for locks, and a lock's owner may be among the waiters.
package memory

import (
	"container/list"
	"context"
	"sync"
	"time"

	"github.com/kvd-db/kvd/txn"
)

const (
	// SmallRequest and SmallReply are the sizes up to which nothing is counted.
	// The limits on calls bound the number of those.
	SmallRequest = 1 << 10
	SmallReply   = 16 << 10
	// Medium is the size up to which a call goes ahead of larger ones. An eighth
	// of each pool is kept for such calls.
	Medium = 64 << 10

	// StallTime is how long a client may keep counted bytes without moving any.
	StallTime = 5 * time.Second

	// A waiter fails if its queue has not moved for its pool's timeout.
	requestTimeout = 2 * time.Second
	// replyTimeout outlasts a client that has stopped reading.
	replyTimeout = 2 * StallTime

	// maxWaitingRequests bounds the gRPC streams that each buffer a window.
	maxWaitingRequests = 1024
	// maxWaitingReplies is as many reads as a gateway admits.
	maxWaitingReplies = 32 << 10
)

// The queues of a pool, in the order in which they are served.
const (
	growing = iota // calls that hold a part of the pool already
	medium
	large
	queueCount
)

// Pool is a number of bytes that calls share.
type Pool struct {
	limit      int
	timeout    time.Duration
	maxWaiting int
	errFull    error

	mu        sync.Mutex
	used      int
	queues    [queueCount]list.List // of *waiter
	admitted  [queueCount]uint64    // how many waiters each queue has let in
	overdrawn *Share
}

type waiter struct {
	share *Share
	bytes int
	queue int
	place *list.Element
	// done is closed when it leaves its queue, and granted then says how.
	done    chan struct{}
	granted bool
}

// NewRequestPool returns a pool for requests.
func NewRequestPool(limit int) *Pool {
	return &Pool{
		limit: limit, timeout: requestTimeout, maxWaiting: maxWaitingRequests,
		errFull: txn.NotSent.Errorf("the node is at its limit of %d bytes of requests in flight", limit),
	}
}

// NewReplyPool returns a pool for replies.
func NewReplyPool(limit int) *Pool {
	return &Pool{
		limit: limit, timeout: replyTimeout, maxWaiting: maxWaitingReplies,
		errFull: txn.Unavailable.Errorf("the node is at its limit of %d bytes of replies in flight", limit),
	}
}

// ErrFull is the error of a call that the pool has no room for.
func (p *Pool) ErrFull() error { return p.errFull }

// Used is the number of bytes that calls hold.
func (p *Pool) Used() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.used
}

// TryReserve returns a share of that size, or nil if it would have to wait.
func (p *Pool) TryReserve(bytes int) *Share {
	share := &Share{pool: p}
	if !share.TryGrow(bytes) {
		return nil
	}
	return share
}

// Reserve waits for a share of that size.
func (p *Pool) Reserve(ctx context.Context, bytes int) (*Share, error) {
	share := &Share{pool: p}
	if err := share.Grow(ctx, bytes); err != nil {
		return nil, err
	}
	return share, nil
}

func queueFor(share *Share, bytes int) int {
	switch {
	case share.bytes > 0:
		return growing
	case bytes <= Medium:
		return medium
	}
	return large
}

// take adds bytes to a share if they fit. The caller holds mu.
func (p *Pool) take(share *Share, bytes int) bool {
	limit := p.limit
	if bytes > Medium {
		limit -= limit / 8
	}
	switch {
	case p.used == 0 || p.used+bytes <= limit:
	case share.bytes > 0 && (p.overdrawn == nil || p.overdrawn == share):
		p.overdrawn = share
	default:
		return false
	}
	p.used += bytes
	share.bytes += bytes
	return true
}

// giveBack takes bytes from a share, and passes them on. The caller holds mu.
func (p *Pool) giveBack(share *Share, bytes int) {
	p.used -= bytes
	share.bytes -= bytes
	if p.overdrawn == share && share.bytes == 0 {
		p.overdrawn = nil
	}
	p.admitWaiters()
}

// admitWaiters serves each queue in order of arrival. The caller holds mu.
func (p *Pool) admitWaiters() {
	for i := range p.queues {
		for p.queues[i].Len() > 0 {
			w := p.queues[i].Front().Value.(*waiter)
			if !p.take(w.share, w.bytes) {
				break
			}
			w.granted = true
			p.admitted[i]++
			p.dequeue(w)
		}
	}
}

// enqueue adds a waiter, or returns nil if the queue is full. The caller holds mu.
func (p *Pool) enqueue(share *Share, bytes int) *waiter {
	w := &waiter{share: share, bytes: bytes, queue: queueFor(share, bytes), done: make(chan struct{})}
	if p.queues[w.queue].Len() >= p.maxWaiting {
		return nil
	}
	w.place = p.queues[w.queue].PushBack(w)
	share.waiter = w
	return w
}

func (p *Pool) dequeue(w *waiter) {
	p.queues[w.queue].Remove(w.place)
	w.share.waiter = nil
	close(w.done)
}

// await waits for as long as w's queue moves, and reports whether w was granted.
// The caller holds mu, which is unlocked meanwhile.
func (p *Pool) await(ctx context.Context, w *waiter) bool {
	ticker := time.NewTicker(p.timeout)
	defer ticker.Stop()
	for w.share.waiter == w {
		before := p.admitted[w.queue]
		p.mu.Unlock()
		select {
		case <-w.done:
		case <-ticker.C:
		case <-ctx.Done():
		}
		p.mu.Lock()
		stuck := p.admitted[w.queue] == before
		if w.share.waiter == w && (stuck || ctx.Err() != nil) {
			p.dequeue(w)
			p.admitWaiters()
		}
	}
	return w.granted
}
