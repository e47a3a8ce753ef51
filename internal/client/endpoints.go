package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// endpoint is an address and the latest connection to it.
type endpoint struct {
	client  *Client
	index   int // among the given
	address string
	session atomic.Pointer[session]
	shunned atomic.Bool // it failed since the routes were refreshed
	// unlisted says that the routes leave its node out, as down or leaving.
	unlisted  atomic.Bool
	redialing atomic.Bool
	useless   int // refreshes in a row; under the roster's mutex

	mu      sync.Mutex
	dialing *dial
	dropped bool
}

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
// endpoint if this one cannot serve.
func (s *session) Call(ctx context.Context, req rpc.Request) ([]byte, error) {
	req.Cluster = s.hello.Cluster
	body, err := s.conn.Call(ctx, req)
	if err != nil {
		if code := txn.CodeOf(err); code == txn.Unavailable || code == txn.CommitUnknown && !txn.IsPrepared(err) || rpc.Undelivered(err) && ctx.Err() == nil {
			s.endpoint.skip()
		}
	}
	return body, err
}

// EncodesLate makes a session an rpc.LateEncoder.
func (s *session) EncodesLate() bool { return rpc.EncodesLate(s.conn) }

// lingering makes calls wait for the node's answer to their cancellation.
type lingering struct{ rpc.Caller }

func (l lingering) Call(ctx context.Context, req rpc.Request) ([]byte, error) {
	req.AwaitAnswer = true
	return l.Caller.Call(ctx, req)
}

func (l lingering) EncodesLate() bool { return rpc.EncodesLate(l.Caller) }

func (e *endpoint) skip() {
	c := e.client
	e.shunned.Store(true)
	if c.learns() {
		c.routes.used.Store(true)
	}
	if c.current.Load() == e {
		c.current.CompareAndSwap(e, c.turns(e, true)[0])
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
		if !e.client.tasks.Go(func() { e.dial(d) }) {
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
	if d.session, d.err = e.greet(e.client.tasks.Context()); d.err != nil {
		e.skip()
	}
	e.mu.Lock()
	e.session.Store(d.session)
	if e.dialing = nil; e.dropped && d.session != nil {
		_ = d.session.conn.Close()
	}
	e.mu.Unlock()
	close(d.done)
}

func (e *endpoint) greet(ctx context.Context) (*session, error) {
	var conn Conn
	if old := e.session.Load(); old != nil {
		if conn = old.conn; conn.Broken() {
			_ = conn.Close()
			conn = nil
		}
	}
	if conn == nil {
		var err error
		if conn, err = e.client.settings.Dial(ctx, e.address); errors.Is(err, txn.Denied) || rpc.TurnedAway(err) {
			return nil, err
		} else if err != nil {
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
		return s, c.admit(s)
	}
	var problems []string
	strangers, denials := 0, 0
	turns := c.turns(first, false)
	for _, e := range turns {
		s, err := e.connect(ctx)
		if err == nil {
			if err = c.admit(s); err == nil {
				c.current.CompareAndSwap(first, e)
				return s, nil
			}
			e.skip()
		}
		switch txn.CodeOf(err) {
		case txn.Closed:
			return nil, err
		case txn.WrongCluster:
			strangers++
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
	if strangers == len(turns) {
		return nil, txn.WrongCluster.Errorf("%s", strings.Join(problems, "; "))
	}
	return nil, txn.Unavailable.Errorf("%s", strings.Join(problems, "; "))
}

// admit refuses a node of any cluster but the pinned one. A node that lost its
// data and restarted alone is an empty cluster at a familiar address.
func (c *Client) admit(s *session) error {
	cluster := s.hello.Cluster
	if cluster == 0 {
		return txn.Unavailable.Errorf("%s is waiting for kvctl init", s.endpoint.address)
	}
	if c.Cluster() == 0 {
		c.cluster.CompareAndSwap(0, uint64(cluster))
	}
	if cluster != c.Cluster() {
		return txn.WrongCluster.Errorf("%s belongs to cluster %s, not %s", s.endpoint.address, cluster, c.Cluster())
	}
	if s.hello.Now != 0 {
		c.clock.set(s.hello.Now, s.greeted)
	}
	return nil
}

// discover pins the cluster that most endpoints name.
func (c *Client) discover(ctx context.Context) error {
	c.current.Store(c.given[0])
	limited, cancel := context.WithTimeout(ctx, c.settings.ConnectFor)
	defer cancel()
	var turnedAway error // remembered, as the last poll may be cut short
	for {
		sessions, failures := c.poll(limited)
		if len(sessions) > 0 {
			return c.elect(sessions)
		}
		var problems []string
		for _, err := range failures {
			problems = append(problems, txn.Detail(err))
		}
		summary := strings.Join(problems, "; ")
		if !slices.ContainsFunc(failures, func(err error) bool { return !errors.Is(err, txn.Denied) }) {
			return txn.Denied.Errorf("%s", summary)
		}
		if slices.ContainsFunc(failures, rpc.TurnedAway) {
			turnedAway = txn.Unavailable.Errorf("no node takes the connection (%s)", summary)
		}
		if !tasks.Sleep(limited, 50*time.Millisecond) {
			return withContext(ctx, cmp.Or[error](turnedAway, txn.Unavailable.Errorf("no node answers; is kvd running there? (%s)", summary)))
		}
	}
}

// poll greets every endpoint. Once a majority agree, the rest get only a
// moment more, so that one frozen node does not hold up every new client.
func (c *Client) poll(ctx context.Context) (sessions []*session, failures []error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var mu sync.Mutex
	votes := make(map[txn.ClusterID]int)
	_ = c.tasks.Each(len(c.given), func(i int) error {
		s, err := c.given[i].connect(ctx)
		mu.Lock()
		defer mu.Unlock()
		if err != nil {
			failures = append(failures, err)
			return nil
		}
		sessions = append(sessions, s)
		if votes[s.hello.Cluster]++; votes[s.hello.Cluster] == len(c.given)/2+1 {
			time.AfterFunc(100*time.Millisecond, cancel)
		}
		return nil
	})
	return sessions, failures
}

func (c *Client) elect(sessions []*session) error {
	votes := make(map[txn.ClusterID]int)
	for _, s := range sessions {
		if s.hello.Cluster != 0 {
			votes[s.hello.Cluster]++
		}
	}
	best := sessions[0]
	for _, s := range sessions {
		if lead := votes[s.hello.Cluster] - votes[best.hello.Cluster]; lead > 0 || lead == 0 && s.endpoint.index < best.endpoint.index {
			best = s
		}
	}
	for _, s := range sessions {
		if s.hello.Cluster != best.hello.Cluster && votes[s.hello.Cluster] == votes[best.hello.Cluster] {
			return txn.WrongCluster.Errorf("the endpoints disagree: %s and %s; list the nodes of one cluster", best, s)
		}
	}
	c.current.Store(best.endpoint)
	if best.hello.Cluster == 0 {
		return nil
	}
	return c.admit(best)
}

func (s *session) String() string {
	return fmt.Sprintf("%s belongs to cluster %s", s.endpoint.address, s.hello.Cluster)
}
