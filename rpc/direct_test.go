package rpc

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"time"
)

func connected(t *testing.T) (near, far net.Conn) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	if near, err = new(net.Dialer).DialContext(t.Context(), "tcp", listener.Addr().String()); err == nil {
		far, err = listener.Accept()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = errors.Join(near.Close(), far.Close()) })
	return direct(near), direct(far)
}

func TestADirectConnCarriesMoreThanTheKernelBuffers(t *testing.T) {
	near, far := connected(t)
	sent, written := make([]byte, 32<<20), make(chan error)
	_, _ = rand.Read(sent)
	go func() {
		n, err := near.Write(sent)
		if n != len(sent) {
			err = errors.Join(err, io.ErrShortWrite)
		}
		written <- errors.Join(err, near.Close())
	}()
	got, err := io.ReadAll(far)
	if err = errors.Join(err, <-written); err != nil || !bytes.Equal(got, sent) {
		t.Errorf("%d of %d bytes arrived, with %v", len(got), len(sent), err)
	}
}

func TestADirectConnHeedsDeadlinesAndClose(t *testing.T) {
	near, far := connected(t)
	if err := near.SetDeadline(time.Now().Add(20 * time.Millisecond)); err != nil {
		t.Fatal(err)
	}
	if n, err := near.Write(make([]byte, 64<<20)); n == 64<<20 || !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a write that nobody read gave %d, %v", n, err)
	}
	if _, err := near.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a read past the deadline gave %v", err)
	}
	time.AfterFunc(20*time.Millisecond, func() { _ = far.Close() })
	if _, err := io.ReadAll(far); !errors.Is(err, net.ErrClosed) {
		t.Errorf("a read that was closed under it gave %v", err)
	}
}
