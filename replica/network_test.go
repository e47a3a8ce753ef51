package replica

import (
	"context"
	"strconv"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

const latency = time.Millisecond

// interceptor stands between a request and its delivery, which is next.
type interceptor func(ctx context.Context, req rpc.Request, next rpc.Caller) ([]byte, error)

// network is an in-memory rpc.Network, on which a node's address is its id.
type network struct {
	mu        sync.Mutex
	nodes     map[string]*node
	isolated  map[txn.NodeID]bool
	intercept interceptor
}

func address(id txn.NodeID) string { return strconv.Itoa(int(id)) }

func (w *network) attach(n *node) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.nodes[address(n.id)] = n
}

func (w *network) isolate(id txn.NodeID, isolated bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.isolated[id] = isolated
}

func (w *network) setInterceptor(i interceptor) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.intercept = i
}

// drop loses the requests that match.
func (w *network) drop(match func(rpc.Request) bool) {
	w.setInterceptor(func(ctx context.Context, req rpc.Request, next rpc.Caller) ([]byte, error) {
		if match(req) {
			return nil, txn.NotSent.Errorf("dropped")
		}
		return next.Call(ctx, req)
	})
}

func (w *network) reach(from *node, address string) *node {
	w.mu.Lock()
	defer w.mu.Unlock()
	to := w.nodes[address]
	if to == nil || to.dead.Load() || from.dead.Load() || w.isolated[from.id] || w.isolated[to.id] {
		return nil
	}
	return to
}

// port is one node's view of the network.
type port struct {
	*network
	from *node
}

func (p port) Call(ctx context.Context, address string, req rpc.Request) ([]byte, error) {
	next := rpc.CallerFunc(func(ctx context.Context, req rpc.Request) ([]byte, error) { return p.deliver(ctx, address, req) })
	p.mu.Lock()
	intercept := p.intercept
	p.mu.Unlock()
	if intercept != nil {
		return intercept(ctx, req, next)
	}
	return next(ctx, req)
}

func (p port) deliver(ctx context.Context, address string, req rpc.Request) ([]byte, error) {
	tasks.Sleep(ctx, latency)
	to := p.reach(p.from, address)
	var body []byte
	var err error
	done := make(chan struct{})
	handle := func() {
		defer close(done)
		body, err = to.peers.Call(ctx, req)
	}
	if to == nil || ctx.Err() != nil || !to.handlers.Go(handle) {
		return nil, txn.NotSent.Errorf("unreachable")
	}
	select {
	case <-done:
		if p.reach(p.from, address) == to {
			return body, err
		}
	case <-ctx.Done():
	}
	return nil, txn.NoReply.Errorf("the reply was lost")
}
