// Package proxy cuts and delays TCP connections on loopback, without root and
// without knowing what they carry.
package proxy

import (
	"bytes"
	"context"
	"math/rand/v2"
	"net"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
)

// Condition is how a proxy treats its connections. The zero value forwards at once.
type Condition struct {
	// StallOut holds back what the dialler sends, and StallBack what it is
	// sent. As with lost packets, it arrives after the stall if the connection lives.
	StallOut, StallBack bool
	// Reset breaks every connection, old or new.
	Reset bool
	// Delay bounds the random time that bytes are held up. Their order is kept.
	Delay time.Duration
}

// Proxy forwards connections to one address.
type Proxy struct {
	target   string
	listener *net.TCPListener
	tasks    *tasks.Group

	mu        sync.Mutex
	condition Condition
	changed   chan struct{}
}

// A direction of a connection buffers at most queuedChunks of chunkBytes.
const (
	chunkBytes   = 32 << 10
	queuedChunks = 256
)

// Listen starts a proxy for target on a free port.
func Listen(target string) (*Proxy, error) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, err
	}
	p := &Proxy{target: target, listener: listener, tasks: tasks.New(), changed: make(chan struct{})}
	p.tasks.Go(p.accept)
	return p, nil
}

// Address is where the proxy listens.
func (p *Proxy) Address() string { return p.listener.Addr().String() }

// Change edits the condition.
func (p *Proxy) Change(edit func(*Condition)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	edit(&p.condition)
	close(p.changed)
	p.changed = make(chan struct{})
}

// Close breaks every connection and stops listening.
func (p *Proxy) Close() {
	_ = p.listener.Close()
	p.tasks.Close()
}

func (p *Proxy) current() (Condition, <-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.condition, p.changed
}

// await reports whether the condition was accepted before ctx ended.
func (p *Proxy) await(ctx context.Context, accept func(Condition) bool) bool {
	for {
		condition, changed := p.current()
		if accept(condition) {
			return true
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return false
		}
	}
}

func (p *Proxy) accept() {
	for {
		near, err := p.listener.AcceptTCP()
		if err != nil {
			return
		}
		if !p.tasks.Go(func() { p.serve(near) }) {
			_ = near.Close()
		}
	}
}

func (p *Proxy) serve(near *net.TCPConn) {
	ctx, hangUp := context.WithCancel(p.tasks.Context())
	defer hangUp()
	defer func() { _ = near.Close() }()
	far, err := new(net.Dialer).DialContext(ctx, "tcp", p.target)
	if err != nil {
		return
	}
	defer func() { _ = far.Close() }()
	pipe := func(from, to net.Conn, open func(Condition) bool) {
		queue := make(chan chunk, queuedChunks)
		p.tasks.Go(func() { p.read(ctx, from, queue) })
		p.tasks.Go(func() {
			p.write(ctx, queue, to, open)
			hangUp()
		})
	}
	pipe(near, far, func(c Condition) bool { return !c.StallOut && !c.Reset })
	pipe(far, near, func(c Condition) bool { return !c.StallBack && !c.Reset })
	if p.await(ctx, func(c Condition) bool { return c.Reset }) {
		_ = near.SetLinger(0) // makes Close send RST
	}
}

// chunk is some bytes, or the end of the stream if there are none.
type chunk struct {
	data []byte
	due  time.Time
}

func (p *Proxy) read(ctx context.Context, from net.Conn, queue chan<- chunk) {
	buffer := make([]byte, chunkBytes)
	for more := true; more; {
		n, _ := from.Read(buffer) // a TCP read returns bytes or an error, never both
		c := chunk{data: bytes.Clone(buffer[:n])}
		if condition, _ := p.current(); condition.Delay > 0 {
			c.due = time.Now().Add(rand.N(condition.Delay))
		}
		select {
		case queue <- c:
			more = n > 0
		case <-ctx.Done():
			return
		}
	}
}

func (p *Proxy) write(ctx context.Context, queue <-chan chunk, to net.Conn, open func(Condition) bool) {
	for {
		select {
		case c := <-queue:
			if wait := time.Until(c.due); wait > 0 && !tasks.Sleep(ctx, wait) {
				return
			}
			if !p.await(ctx, open) || len(c.data) == 0 {
				return
			}
			if _, err := to.Write(c.data); err != nil {
				return
			}
		case <-ctx.Done():
			return
		}
	}
}
