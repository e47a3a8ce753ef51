package proxy_test

import (
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"time"

	"github.com/kvd-db/kvd/test/jepsen/proxy"
)

// connect returns a proxy and the two ends of a connection through it.
func connect(t *testing.T) (p *proxy.Proxy, near, far net.Conn) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	if p, err = proxy.Listen(listener.Addr().String()); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.Close)
	if near, err = net.Dial("tcp", p.Address()); err != nil {
		t.Fatal(err)
	}
	if far, err = listener.Accept(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = near.Close(), far.Close() })
	return p, near, far
}

func send(t *testing.T, to net.Conn, text string) {
	t.Helper()
	if _, err := io.WriteString(to, text); err != nil {
		t.Fatal(err)
	}
}

func receive(from net.Conn, n int, within time.Duration) (string, error) {
	text := make([]byte, n)
	_ = from.SetReadDeadline(time.Now().Add(within))
	_, err := io.ReadFull(from, text)
	return string(text), err
}

func expect(t *testing.T, from net.Conn, want string) {
	t.Helper()
	if got, err := receive(from, len(want), time.Minute); got != want {
		t.Fatalf("got %q, %v; want %q", got, err, want)
	}
}

func TestStallHoldsOneDirection(t *testing.T) {
	p, near, far := connect(t)
	p.Change(func(c *proxy.Condition) { c.StallOut = true })
	send(t, near, "out")
	send(t, far, "back")
	expect(t, near, "back")
	if got, err := receive(far, 1, 100*time.Millisecond); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("got %q, %v through a stall", got, err)
	}
	p.Change(func(c *proxy.Condition) { c.StallOut = false })
	expect(t, far, "out")
}

func TestResetBreaksBothEnds(t *testing.T) {
	p, near, far := connect(t)
	p.Change(func(c *proxy.Condition) { c.Reset = true })
	for _, end := range []net.Conn{near, far} {
		if _, err := receive(end, 1, time.Minute); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("got %v, want a broken connection", err)
		}
	}
}

func TestDelayHoldsBytesUp(t *testing.T) {
	p, near, far := connect(t)
	p.Change(func(c *proxy.Condition) { c.Delay = 100_000 * time.Hour })
	send(t, near, "late")
	if got, err := receive(far, 1, 100*time.Millisecond); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("got %q, %v at once", got, err)
	}
}
