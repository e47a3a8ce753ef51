package client

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// endpoint is an address and the latest connection to it.
type endpoint struct {
	client  *Client
	index   int // its place among the endpoints that Open was given
	address string
	session atomic.Pointer[session]
	// failed says that a call or a dial has failed since the routes were refreshed.
	failed atomic.Bool
	// unlisted says that the routes leave its node out, as down or leaving.
	unlisted  atomic.Bool
	redialing atomic.Bool
	// uselessRefreshes counts the refreshes in a row that found the endpoint
	// disconnected or unlisted. The roster's mutex guards it.
	uselessRefreshes int

	mu      sync.Mutex
	dialing *dial
	dropped bool
}

// dial is one attempt to connect. All the calls that need the endpoint wait for it.
type dial struct {
	done    chan struct{}
	session *session
	err     error
}

// session is a connection to a node that has introduced itself.
type session struct {
	endpoint *endpoint
	conn     Conn
	hello    wire.HelloReply
	greeted  time.Time
	renewing atomic.Bool
}

// Call names the cluster in the request, and turns the client to the next
// endpoint if this session's node cannot serve.
func (s *session) Call(ctx context.Context, req rpc.Request) ([]byte, error) {
	req.Cluster = s.hello.Cluster
	body, err := s.conn.Call(ctx, req)
	if err != nil && blamesNode(ctx, err) {
		s.endpoint.markFailed()
	}
	return body, err
}

// blamesNode reports whether another node might have served a call that failed with err.
func blamesNode(ctx context.Context, err error) bool {
	switch txn.CodeOf(err) {
	case txn.Unavailable:
		return true
	case txn.CommitUnknown:
		return !txn.IsPrepared(err)
	default:
		return rpc.Undelivered(err) && ctx.Err() == nil
	}
}

// EncodesLate makes a session an rpc.LateEncoder.
func (s *session) EncodesLate() bool { return rpc.EncodesLate(s.conn) }

// awaitingAnswer is a Caller whose calls, when cancelled, wait briefly for what the
// node then answers.
type awaitingAnswer struct{ rpc.Caller }

func (a awaitingAnswer) Call(ctx context.Context, req rpc.Request) ([]byte, error) {
	req.AwaitAnswer = true
	return a.Caller.Call(ctx, req)
}

func (a awaitingAnswer) EncodesLate() bool { return rpc.EncodesLate(a.Caller) }

// markFailed notes that the endpoint could not serve, and turns the client to the next.
func (e *endpoint) markFailed() {
	c := e.client
	e.failed.Store(true)
	if c.learns() {
		c.routes.used.Store(true)
	}
	if c.current.Load() == e {
		c.current.CompareAndSwap(e, c.inOrder(e, true)[0])
	}
}

// hangUp closes the connection, and any that a dial under way comes back with.
func (e *endpoint) hangUp() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.dropped = true
	if s := e.session.Load(); s != nil {
		_ = s.conn.Close()
	}
}

// connect returns a session, making one if needed. A node that awaited init,
// or did not know the time, is asked again.
func (e *endpoint) connect(ctx context.Context) (*session, error) {
	if e.client.closed() {
		return nil, errClosed
	}
	if s := e.session.Load(); s != nil && !s.conn.Broken() && s.hello.Now != 0 {
		return s, nil
	}
	e.mu.Lock()
	d := e.dialing
	if d == nil {
		d = &dial{done: make(chan struct{})}
		started := e.client.tasks.Go(func() { e.dial(d) })
		if !started {
			e.mu.Unlock()
			return nil, errClosed
		}
		e.dialing = d
	}
	e.mu.Unlock()
	select {
	case <-d.done:
		return d.session, d.err
	case <-ctx.Done():
		return nil, txn.NotSent.Errorf("%s: it did not answer in time", e.address)
	}
}

func (e *endpoint) dial(d *dial) {
	d.session, d.err = e.greet(e.client.tasks.Context())
	if d.err != nil {
		e.markFailed()
	}
	e.mu.Lock()
	e.session.Store(d.session)
	e.dialing = nil
	if e.dropped && d.session != nil {
		_ = d.session.conn.Close()
	}
	e.mu.Unlock()
	close(d.done)
}

// greet asks the node to introduce itself. It dials unless the last connection is unbroken.
func (e *endpoint) greet(ctx context.Context) (*session, error) {
	var conn Conn
	if old := e.session.Load(); old != nil {
		conn = old.conn
		if conn.Broken() {
			_ = conn.Close()
			conn = nil
		}
	}
	if conn == nil {
		var err error
		conn, err = e.client.settings.Dial(ctx, e.address)
		if errors.Is(err, txn.Denied) || rpc.TurnedAway(err) {
			return nil, err
		}
		if err != nil {
			return nil, txn.NotSent.Recode(err)
		}
	}
	hello, err := wire.Hello.Call(ctx, conn, &rpc.Empty{})
	if err != nil {
		_ = conn.Close()
		return nil, txn.NotSent.Recode(err)
	}
	return &session{endpoint: e, conn: conn, hello: *hello, greeted: time.Now()}, nil
}

// session returns a connection to a node of the pinned cluster, trying each
// endpoint at most once.
func (c *Client) session(ctx context.Context) (*session, error) {
	first := c.current.Load()
	if s := first.ready(); s != nil && s.hello.Now != 0 && !c.closed() {
		return s, c.checkCluster(s)
	}
	var problems []string
	otherClusters, denials := 0, 0
	endpoints := c.inOrder(first, false)
	for _, e := range endpoints {
		s, err := e.connect(ctx)
		if err == nil {
			if err = c.checkCluster(s); err == nil {
				c.current.CompareAndSwap(first, e)
				return s, nil
			}
			e.markFailed()
		}
		switch txn.CodeOf(err) {
		case txn.Closed:
			return nil, err
		case txn.WrongCluster:
			otherClusters++
		case txn.Denied:
			if slices.Contains(c.given, e) {
				denials++
			}
		default:
		}
		problems = append(problems, txn.Detail(err))
	}
	if denials == len(c.given) {
		return nil, txn.Denied.Errorf("%s", strings.Join(problems, "; "))
	}
	if otherClusters == len(endpoints) {
		return nil, txn.WrongCluster.Errorf("%s", strings.Join(problems, "; "))
	}
	return nil, txn.Unavailable.Errorf("%s", strings.Join(problems, "; "))
}
