// Package client is the calling side of package wire, shared by kv, kvctl and
// the gRPC API. It picks a node, pins the cluster, keeps transactions and
// snapshots alive, and repeats only what is safe to repeat.
package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// Conn is a connection to one node. It delivers a request at most once.
type Conn interface {
	rpc.Caller
	Broken() bool
	Close() error
}

// Settings configure Open. The zero value connects over TCP.
type Settings struct {
	// Dial replaces the network, and leaves the form of addresses free.
	Dial func(ctx context.Context, address string) (Conn, error)
	// Reach says whether the client learns of other nodes.
	Reach Reach
	// Certs is the directory of the client's certificate, or empty for no TLS.
	Certs string
	// ConnectFor is how long Open keeps trying; zero means three seconds.
	ConnectFor time.Duration
	// RetryFor is how long a call whose context has no deadline keeps trying
	// an unavailable cluster; zero means thirty seconds.
	RetryFor time.Duration
	// MaxGetBytes, unless zero, bounds the values that one Get returns.
	MaxGetBytes int
	// OnClose runs last in Close.
	OnClose func() error
}

// Option changes Settings. It is declared here so that kvd's own packages can
// make a kv.Option, while other programs can neither make nor call one.
type Option interface{ apply(*Settings) }

type option func(*Settings)

func (o option) apply(s *Settings) { o(s) }

// With returns the Option that makes this change.
func With(change func(*Settings)) Option { return option(change) }

// Apply makes an Option's change.
func (s *Settings) Apply(o Option) { o.apply(s) }

// Local returns the Dial of a client in the same process as its node.
func Local(node rpc.Caller) func(context.Context, string) (Conn, error) {
	return func(context.Context, string) (Conn, error) { return localConn{node}, nil }
}

func overTCP(certsDir string) (_ func(context.Context, string) (Conn, error), err error) {
	var store *certs.Store
	if certsDir != "" {
		store, err = certs.Open(certsDir, nil)
	}
	return func(ctx context.Context, address string) (Conn, error) {
		return rpc.Dial(ctx, address, rpc.ClientPort, store)
	}, err
}

type localConn struct{ rpc.Caller }

func (localConn) Broken() bool { return false }
func (localConn) Close() error { return nil }

// Client talks to one cluster. It is safe for concurrent use.
type Client struct {
	settings  Settings
	given     []*endpoint
	roster    roster
	current   atomic.Pointer[endpoint]
	cluster   atomic.Uint64 // the pinned txn.ClusterID
	clock     clock
	leases    leases
	routes    routes
	tasks     *tasks.Group
	rollbacks sync.WaitGroup
	closeOnce sync.Once
}

// Open connects to the cluster that most of the addresses belong to.
func Open(ctx context.Context, addresses []string, settings Settings) (*Client, error) {
	if len(addresses) == 0 {
		return nil, txn.Invalid.Errorf("no endpoints were given")
	}
	if settings.Dial == nil {
		for _, address := range addresses {
			if err := CheckAddress(address); err != nil {
				return nil, err
			}
		}
		settings.Reach = cmp.Or(settings.Reach, AnyNode)
		var err error
		if settings.Dial, err = overTCP(settings.Certs); err != nil {
			return nil, err
		}
	}
	if settings.ConnectFor == 0 {
		settings.ConnectFor = 3 * time.Second
	}
	if settings.RetryFor == 0 {
		settings.RetryFor = 30 * time.Second
	}
	c := &Client{settings: settings, tasks: tasks.New()}
	for i, address := range addresses {
		c.given = append(c.given, &endpoint{client: c, index: i, address: address})
	}
	c.roster.all.Store(&c.given)
	if err := c.discover(ctx); err != nil {
		c.disconnect()
		return nil, err
	}
	c.tasks.Every(c.tasks.Context(), wire.KeepAlivePeriod, c.keepAlive)
	c.followRoutes()
	return c, nil
}

// CheckAddress refuses what is not HOST:PORT.
func CheckAddress(address string) error {
	_, port, err := net.SplitHostPort(address)
	if err == nil && port != "" {
		if _, err = net.LookupPort("tcp", port); err == nil {
			return nil
		}
	}
	return txn.Invalid.Errorf("%q is not an address of the form HOST:PORT", address)
}

// Cluster returns the pinned cluster id, or zero while the nodes await init.
func (c *Client) Cluster() txn.ClusterID { return txn.ClusterID(c.cluster.Load()) }

// Now estimates the cluster's time without trusting this machine's wall clock.
func (c *Client) Now() txn.Timestamp { return c.clock.now() }

// Close rolls back the transactions that the client keeps alive, and stops it.
func (c *Client) Close() (err error) {
	c.closeOnce.Do(func() {
		open := c.leases.close()
		_ = c.tasks.Each(len(open), func(i int) error {
			open[i].release(context.Background())
			return nil
		})
		c.rollbacks.Wait()
		c.disconnect()
		if c.settings.OnClose != nil {
			err = c.settings.OnClose()
		}
	})
	return err
}

func (c *Client) disconnect() {
	c.tasks.Close()
	for _, e := range c.endpoints() {
		e.hangUp()
	}
}

var errClosed = &txn.Error{Code: txn.Closed}

func (c *Client) closed() bool { return c.tasks.Context().Err() != nil }

// retry repeats attempt while it fails in a way that applied nothing and may
// pass: unavailability, and aborts if afterAbort is set.
func (c *Client) retry(ctx context.Context, afterAbort bool, attempt func() error) error {
	_, hasDeadline := ctx.Deadline()
	var unavailableSince time.Time
	if err := ctx.Err(); err != nil {
		return err
	}
	for n := 0; ; n++ {
		err := attempt()
		if err == nil {
			return nil
		}
		var ceiling time.Duration
		switch code := txn.CodeOf(err); {
		case code == txn.Aborted && afterAbort:
			unavailableSince = time.Time{}
			ceiling = 250 * time.Microsecond << min(n, 6)
		case code == txn.Unavailable || rpc.Undelivered(err):
			err = txn.Unavailable.Recode(err)
			if unavailableSince.IsZero() {
				unavailableSince = time.Now()
			} else if !hasDeadline && time.Since(unavailableSince) > c.settings.RetryFor {
				return err
			}
			ceiling = 2 * time.Millisecond << min(n, 6)
		default:
			return err
		}
		if c.closed() {
			return errClosed
		}
		if !tasks.Sleep(ctx, rand.N(ceiling)) {
			return withContext(ctx, err)
		}
	}
}

// withContext makes err match the context's error too, if that has ended.
func withContext(ctx context.Context, err error) error {
	if cause := ctx.Err(); cause != nil && !errors.Is(err, cause) {
		return fmt.Errorf("%w (%w)", err, cause)
	}
	return err
}

// call sends a request that is safe to repeat, to whichever node serves it.
func call[Q, R any](ctx context.Context, c *Client, m rpc.Method[Q, R], q *Q) (*R, error) {
	return callAt(ctx, c, 0, m, q)
}

// callAt is call, with a node to try first.
func callAt[Q, R any](ctx context.Context, c *Client, node txn.NodeID, m rpc.Method[Q, R], q *Q) (reply *R, err error) {
	var last error
	unanswered := false
	err = c.retry(ctx, false, func() error {
		s, err := c.sessionAt(ctx, node)
		if node = 0; err == nil {
			reply, err = m.Call(ctx, s, q)
		}
		if unanswered && errors.Is(err, txn.Denied) {
			// Denied would say that nothing was done.
			err = txn.NoReply.Recode(err)
		}
		unanswered = errors.Is(err, txn.NoReply) || unanswered
		if err != nil && ctx.Err() != nil && last != nil && rpc.Undelivered(err) {
			return last // says more than "the deadline passed"
		}
		if err != nil && errors.Is(ctx.Err(), context.Canceled) && rpc.Undelivered(err) {
			err = txn.CodeOf(err).Errorf("the call was cancelled before it was answered") // no node is to blame
		}
		last = err
		return err
	})
	return reply, err
}

// Init founds the cluster, and returns when it serves.
func (c *Client) Init(ctx context.Context, req wire.InitRequest) error {
	return c.retry(ctx, false, func() error {
		s, err := c.current.Load().connect(ctx)
		if err == nil {
			_, err = wire.Init.Call(ctx, lingering{s}, &req)
		}
		if err != nil && txn.CodeOf(err) == txn.NoReply {
			return txn.Internal.Errorf("init was sent but not answered; check the status (%s)", txn.Detail(err))
		}
		return err
	})
}

// Status describes the cluster.
func (c *Client) Status(ctx context.Context) (*wire.StatusReply, error) {
	return call(ctx, c, wire.Status, &rpc.Empty{})
}

// Check has every replica hash its state.
func (c *Client) Check(ctx context.Context) (*wire.CheckReply, error) {
	return call(ctx, c, wire.Check, &rpc.Empty{})
}

// Resolve returns a transaction's commit timestamp, or aborts it for good.
func (c *Client) Resolve(ctx context.Context, id txn.ID) (txn.Timestamp, error) {
	return c.resolve(ctx, id, nil)
}

func (c *Client) resolve(ctx context.Context, id txn.ID, hint []byte) (txn.Timestamp, error) {
	reply, err := call(ctx, c, wire.Resolve, &wire.ResolveRequest{ID: id, Hint: hint})
	return settled(ctx, id, reply, err)
}

// settled words the answer to a request for a transaction's outcome.
func settled(ctx context.Context, id txn.ID, reply *wire.Stamp, err error) (txn.Timestamp, error) {
	if err == nil {
		return reply.Timestamp, nil
	}
	if code := txn.CodeOf(err); code == txn.Aborted || code == txn.ConditionFailed || code == txn.TooOld || code == txn.Invalid || code == txn.Denied {
		return 0, err
	}
	// Not Unavailable: that would say that nothing was applied.
	return 0, withContext(ctx, txn.UnknownOutcome(id, err))
}
