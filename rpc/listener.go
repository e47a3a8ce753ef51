package rpc

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
)

const (
	// greetTime is how long a new connection may take to say what it is.
	greetTime = 5 * time.Second
	// acceptPause follows a failure to accept, such as a lack of descriptors.
	acceptPause = 50 * time.Millisecond
)

// Listener serves the links that arrive at a TCP port, and yields every other
// connection to its own Accept, for a gRPC server.
type Listener struct {
	inner    net.Listener
	handlers map[Port]Caller
	others   chan net.Conn
	tasks    *tasks.Group
}

// Listen starts serving links on inner, which it takes over.
func Listen(inner net.Listener, clients, peers Caller) *Listener {
	l := &Listener{
		inner: inner, handlers: map[Port]Caller{ClientPort: clients, PeerPort: peers},
		others: make(chan net.Conn), tasks: tasks.New(),
	}
	l.tasks.Go(l.run)
	return l
}

func (l *Listener) run() {
	for {
		conn, err := l.inner.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			tasks.Sleep(l.tasks.Context(), acceptPause)
		case !l.tasks.Go(func() { l.sort(conn) }):
			_ = conn.Close()
		}
	}
}

// sort reads the first bytes of a connection, and serves it or passes it on.
func (l *Listener) sort(conn net.Conn) {
	ctx, hangUp := context.WithCancel(l.tasks.Context())
	defer hangUp()
	keep := context.AfterFunc(ctx, func() { _ = conn.Close() })
	impatience := time.AfterFunc(greetTime, hangUp)
	first := make([]byte, greetingBytes)
	if _, err := io.ReadFull(conn, first); !impatience.Stop() || err != nil {
		return
	}
	if !bytes.HasPrefix(first, []byte(linkMagic)) {
		select {
		case l.others <- &peeked{conn, first}:
			keep()
		case <-ctx.Done():
		}
		return
	}
	port := Port(first[greetingBytes-1])
	if _, err := conn.Write(greeting(port)); err == nil && bytes.Equal(first, greeting(port)) && l.handlers[port] != nil {
		_ = ServeLink(ctx, &socket{conn: conn}, l.handlers[port], l.tasks) // the caller sees the hang-up
	}
}

// Accept returns the next connection that is not a link.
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

// peeked is a connection with the bytes put back that were read from it.
type peeked struct {
	net.Conn
	first []byte
}

func (p *peeked) Read(b []byte) (int, error) {
	if len(p.first) == 0 {
		return p.Conn.Read(b)
	}
	n := copy(b, p.first)
	p.first = p.first[n:]
	return n, nil
}
