package rpc

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"golang.org/x/net/http2"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/internal/limit/connlimit"
	"github.com/kvd-db/kvd/internal/tasks"
)

const (
	// greetTime is how long a new connection may take to say what it is.
	greetTime = 5 * time.Second
	// acceptPause follows a failure to accept, such as a lack of descriptors.
	acceptPause = 50 * time.Millisecond
	// trustCheckPeriod is how long a connection can outlive a certificate.
	trustCheckPeriod = time.Second
)

// Service is what a Listener offers, and to whom.
type Service struct {
	Clients, Peers Handler
	// Certs, if set, demands mutual TLS. Handlers then find the caller in their
	// context, and only nodes reach Peers.
	Certs *certs.Store
	// MaxClients bounds the connections of clients. Peers are never turned away.
	MaxClients int
	// MaxHandshakes bounds the connections that have not yet said what they are.
	// More wait in the kernel's queue, and take the places of those that are silent.
	MaxHandshakes int
}

// Listener serves the links that arrive at a TCP port, and yields every other
// connection to its own Accept, for a gRPC server.
type Listener struct {
	inner    net.Listener
	service  Service
	greeting *connlimit.Limit // of the connections that are being classified
	others   chan net.Conn
	tasks    *tasks.Group

	mu      sync.Mutex
	open    map[*Conn]struct{}
	clients int // among open
}

// Listen starts serving links on inner, which it takes over.
func Listen(inner net.Listener, service Service) *Listener {
	l := &Listener{
		inner: inner, service: service, greeting: connlimit.New(max(service.MaxHandshakes, 1)),
		others: make(chan net.Conn), tasks: tasks.New(), open: make(map[*Conn]struct{}),
	}
	l.tasks.Go(l.run)
	if service.Certs != nil {
		l.tasks.Every(l.tasks.Context(), trustCheckPeriod, l.dropUntrusted)
	}
	return l
}

func (l *Listener) run() {
	for {
		conn, err := l.inner.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			tasks.Sleep(l.tasks.Context(), acceptPause)
			continue
		}
		slot := l.greeting.Acquire(l.tasks.Context())
		started := slot != nil && l.tasks.Go(func() { l.serve(direct(conn), slot) })
		if !started {
			_ = conn.Close()
			return
		}
	}
}

// serve runs a link until it ends, or passes another kind of connection on.
func (l *Listener) serve(raw net.Conn, slot *connlimit.Slot) {
	c := &Conn{Conn: raw, raw: raw, listener: l}
	ctx, hangUp := context.WithCancel(l.tasks.Context())
	defer hangUp()
	keep := context.AfterFunc(ctx, func() { _ = c.Close() })
	greetTimer := time.AfterFunc(greetTime, hangUp)
	slot.Set(connlimit.Idle, hangUp)
	admitted := l.classify(ctx, c, slot)
	if !admitted {
		slot.Set(connlimit.Idle, hangUp)
		// Closing with bytes unread would reset the connection, and lose the refusal.
		_, _ = io.CopyN(io.Discard, raw, blockBytes)
		_ = c.Close() // before its slot goes to another
	}
	slot.Release()
	inTime := greetTimer.Stop()
	if !inTime || !admitted {
		return
	}
	switch c.port {
	case ClientPort:
		_ = ServeLink(certs.NewContext(ctx, c.principal), &socket{conn: c.Conn}, hangUp, &l.service.Clients, l.tasks) // the caller sees the hang-up
	case PeerPort:
		_ = ServeLink(ctx, &socket{conn: c.Conn}, hangUp, &l.service.Peers, l.tasks)
	default:
		select {
		case l.others <- c:
			keep()
		case <-ctx.Done():
		}
	}
}

// classify finds out who calls and for what, and then admits c or says why not.
func (l *Listener) classify(ctx context.Context, c *Conn, slot *connlimit.Slot) bool {
	if l.service.Certs != nil && !c.handshake(ctx, l.service.Certs, slot) {
		return false
	}
	first := make([]byte, greetingBytes)
	if _, err := io.ReadFull(c.Conn, first); err != nil {
		return false
	}
	if !bytes.HasPrefix(first, []byte(linkMagic)) {
		c.unread = first
		if l.admit(c) {
			return true
		}
		goAway(c.Conn, fmt.Sprintf("the node is at its limit of %d client connections", l.service.MaxClients))
		return false
	}
	c.port = Port(first[greetingBytes-1])
	answer, admitted := c.port, false
	switch {
	case !bytes.Equal(first, greeting(c.port)): // It has another version, and the answer tells it ours.
	case c.port != ClientPort && c.port != PeerPort:
		answer = 0
	case c.port == PeerPort && l.service.Certs != nil && c.principal.Role != certs.Node:
		answer = refusedNotNode
	default:
		admitted = l.admit(c)
		if !admitted {
			answer = refusedFull
		}
	}
	_, err := c.Write(greeting(answer))
	return admitted && err == nil
}

func (l *Listener) admit(c *Conn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c.closed || c.port != PeerPort && l.clients >= l.service.MaxClients {
		return false
	}
	l.open[c] = struct{}{}
	if c.port != PeerPort {
		l.clients++
	}
	return true
}

func (l *Listener) forget(c *Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, admitted := l.open[c]; admitted && c.port != PeerPort {
		l.clients--
	}
	delete(l.open, c)
	c.closed = true
}

// dropUntrusted drops the connections that could not be made again with the same
// certificates. A caller that has a renewed certificate reconnects.
func (l *Listener) dropUntrusted() {
	l.service.Certs.Reload()
	var stale []*Conn
	l.mu.Lock()
	for c := range l.open {
		if !l.service.Certs.Trusts(&c.state) || time.Now().After(c.expires) {
			stale = append(stale, c)
		}
	}
	l.mu.Unlock()
	for _, c := range stale {
		_ = c.Close()
	}
}

// Accept returns the next *Conn that is not a link.
func (l *Listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.others:
		return conn, nil
	case <-l.tasks.Context().Done():
		return nil, net.ErrClosed
	}
}

// Addr is the address that is listened on.
func (l *Listener) Addr() net.Addr { return l.inner.Addr() }

// Close drops every link, and waits for their handlers.
func (l *Listener) Close() error {
	err := l.inner.Close()
	l.tasks.Close()
	return err
}

// Conn is a connection that a Listener has accepted, above any TLS.
type Conn struct {
	net.Conn
	raw      net.Conn
	listener *Listener
	port     Port   // zero unless it is a link
	unread   []byte // read to classify it, and returned again by Read
	closed   bool   // under the listener's mutex

	principal certs.Principal
	state     tls.ConnectionState
	expires   time.Time // when the node's own certificate does
}

// handshake starts TLS, and reports whether the caller has an acceptable certificate.
// A caller that does not speak TLS is told so in its own protocol.
func (c *Conn) handshake(ctx context.Context, store *certs.Store, slot *connlimit.Slot) bool {
	// A handshake that has begun is not evicted, or in a crowd none would finish.
	config := store.ServerConfig(http2.NextProtoTLS)
	choose := config.GetConfigForClient
	config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		slot.Set(connlimit.Busy, nil)
		return choose(hello)
	}
	secured := tls.Server(c.raw, config)
	err := secured.HandshakeContext(ctx)
	if plain, ok := errors.AsType[tls.RecordHeaderError](err); ok && bytes.HasPrefix([]byte(linkMagic), plain.RecordHeader[:]) {
		_, _ = c.raw.Write(greeting(refusedPlain))
	} else if ok {
		goAway(c.raw, "the node requires TLS and a client certificate")
	}
	if err != nil {
		return false
	}
	c.Conn = secured
	c.state = secured.ConnectionState()
	c.expires = store.Expiry()
	c.principal, err = store.Principal(&c.state)
	return err == nil
}

// goAway refuses a gRPC client in words that it can show.
func goAway(conn net.Conn, why string) {
	framer := http2.NewFramer(conn, nil)
	if err := framer.WriteSettings(); err == nil {
		_ = framer.WriteGoAway(0, http2.ErrCodeRefusedStream, []byte(why))
	}
}

// Principal is who calls, or zero without TLS.
func (c *Conn) Principal() certs.Principal { return c.principal }

func (c *Conn) Read(b []byte) (int, error) {
	if len(c.unread) == 0 {
		return c.Conn.Read(b)
	}
	n := copy(b, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

// Close does not send the closing alert of TLS, which would wait for a frozen peer.
func (c *Conn) Close() error {
	c.listener.forget(c)
	return c.raw.Close()
}
