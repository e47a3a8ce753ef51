package web

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/limit/connlimit"
	"github.com/kvd-db/kvd/txn"
)

// Calls can wait for locks without end, so fewer of them are admitted than there
// are connections. The rest are for health checks, metrics, and the calls of open
// transactions, which free those locks. An idle connection gives way to a new one.

// ConnectionsFor is how many connections a port holds that admits that many calls.
func ConnectionsFor(calls int) int { return calls + max(calls/4, 1) }

// limitedListener gives each connection a slot.
type limitedListener struct {
	net.Listener
	ctx   context.Context
	stop  context.CancelFunc
	limit *connlimit.Limit
}

func limitConnections(inner net.Listener, connections int) limitedListener {
	ctx, stop := context.WithCancel(context.Background())
	return limitedListener{inner, ctx, stop, connlimit.New(connections)}
}

func (l limitedListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	slot := l.limit.Acquire(l.ctx)
	if slot == nil {
		_ = conn.Close()
		return nil, net.ErrClosed
	}
	return &connection{conn, slot}, nil
}

func (l limitedListener) Close() error {
	l.stop()
	return l.Listener.Close()
}

type connection struct {
	net.Conn
	slot *connlimit.Slot
}

func connectionOf(conn net.Conn) *connection {
	if secured, ok := conn.(*tls.Conn); ok {
		conn = secured.NetConn()
	}
	return conn.(*connection)
}

// Write has its own deadline. A deadline for the whole reply would cut long
// scans short, and waits for locks too.
func (c *connection) Write(data []byte) (int, error) {
	if err := c.SetWriteDeadline(time.Now().Add(transferTime)); err != nil {
		return 0, err
	}
	return c.Conn.Write(data)
}

func (c *connection) Close() error {
	defer c.slot.Release()
	return c.Conn.Close()
}

func (c *connection) setState(state http.ConnState) {
	if state == http.StateNew || state == http.StateIdle {
		c.slot.Set(connlimit.Idle, func() { _ = c.Close() })
	} else {
		c.slot.Set(connlimit.Busy, nil)
	}
}

type connectionKey struct{}

func withConnection(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, connectionKey{}, connectionOf(conn))
}

// calls counts the requests that may take long.
type calls struct {
	limit   int
	running atomic.Int64
}

// enter reports whether a request is within the limit. If so, leave must follow.
func (c *calls) enter() bool {
	if c.running.Add(1) > int64(c.limit) {
		c.leave()
		return false
	}
	return true
}

func (c *calls) leave() { c.running.Add(-1) }

func (c *calls) errFull() error {
	return txn.Unavailable.Errorf("the node is at its limit of %d HTTP calls", c.limit)
}

// asSurplus lets a request beyond the limit be cancelled if its connection is
// needed. Such a request may wait for a lock, and the commit that frees the lock
// must be able to get in.
func asSurplus(w http.ResponseWriter, r *http.Request) *http.Request {
	conn := r.Context().Value(connectionKey{}).(*connection)
	ctx, cancel := context.WithCancel(r.Context())
	w.Header().Set("Connection", "close")
	conn.slot.Set(connlimit.Surplus, func() {
		cancel()
		_ = conn.SetReadDeadline(time.Now()) // ends the wait for a body
	})
	return r.WithContext(ctx)
}
