package rpc

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/internal/limit/memory"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

// Network delivers a node's requests to addresses. A call returns by itself,
// with NotSent or NoReply, if the other end is gone or a message is lost.
type Network interface {
	Call(ctx context.Context, address string, req Request) ([]byte, error)
}

const redialPause = 50 * time.Millisecond

// TCPNetwork keeps one link to each address, and another for bulk and large
// requests, so that heartbeats and votes do not queue behind those.
type TCPNetwork struct {
	tasks  *tasks.Group
	certs  *certs.Store
	logger *slog.Logger

	mu     sync.Mutex
	routes map[routeKey]*route
}

type routeKey struct {
	address string
	bulk    bool
}

// route is the state of the connection for one routeKey.
type route struct {
	link    *Link
	err     error         // why there is no link
	dialing chan struct{} // closed when the dial in progress ends
	dialed  time.Time
	denied  bool // the last dial was denied, and a warning has been logged
}

// NewTCPNetwork returns a network that has no link yet. It uses TLS if store is set,
// and logs a warning when it and another node do not accept each other's certificates.
func NewTCPNetwork(store *certs.Store, logger *slog.Logger) *TCPNetwork {
	return &TCPNetwork{certs: store, logger: logger, tasks: tasks.New(), routes: make(map[routeKey]*route)}
}

// Call waits only for the first connection to an address. After a failure it
// fails at once and reconnects in the background, so that a frozen node holds
// up nobody who has somewhere else to go.
func (n *TCPNetwork) Call(ctx context.Context, address string, req Request) ([]byte, error) {
	for {
		bulk := req.Bulk || len(req.Body) > memory.Medium
		link, firstDial, err := n.link(routeKey{address, bulk})
		if link != nil {
			return link.Call(ctx, req)
		}
		if err != nil {
			return nil, err
		}
		select {
		case <-firstDial:
		case <-ctx.Done():
			return nil, txn.NotSent.Errorf("%s: %v", address, ctx.Err())
		}
	}
}

// link returns a working link if there is one. Otherwise it starts a dial if one is due,
// and returns the channel of any dial in progress, and the error of the last.
func (n *TCPNetwork) link(key routeKey) (*Link, <-chan struct{}, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	r := n.routes[key]
	if r == nil {
		r = &route{}
		n.routes[key] = r
	}
	if r.link != nil && !r.link.Broken() {
		return r.link, nil, nil
	}
	if r.dialing == nil && time.Since(r.dialed) >= redialPause {
		old := r.link
		done := make(chan struct{})
		started := n.tasks.Go(func() { n.dial(key, r, old, done) })
		if !started {
			return nil, nil, txn.NotSent.Errorf("the node is stopping")
		}
		r.dialing = done
	}
	return nil, r.dialing, r.err
}

func (n *TCPNetwork) dial(key routeKey, r *route, old *Link, done chan struct{}) {
	if old != nil {
		_ = old.Close()
	}
	link, err := Dial(n.tasks.Context(), key.address, PeerPort, n.certs)
	denied := errors.Is(err, txn.Denied)
	if err == nil {
		// Calls see this error only once the new link has broken.
		err = txn.NotSent.Errorf("%s: the connection broke", key.address)
	} else if denied {
		err = txn.NotSent.Recode(err)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if denied && !r.denied {
		n.logger.Warn("cannot connect to a node", "error", txn.Detail(err))
	}
	r.denied = denied
	r.link, r.err = link, err
	r.dialing = nil
	r.dialed = time.Now()
	close(done)
}

// Close drops every link.
func (n *TCPNetwork) Close() {
	n.tasks.Close()
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, r := range n.routes {
		if r.link != nil {
			_ = r.link.Close()
		}
	}
}
