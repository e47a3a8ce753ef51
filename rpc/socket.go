package rpc

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"time"

	"github.com/kvd-db/kvd/txn"
)

// Port says whose handlers a link reaches.
type Port byte

// Clients and nodes reach different handlers.
const (
	ClientPort Port = 'c'
	PeerPort   Port = 'p'
)

// A link opens with the magic, the version and the port, and the server answers
// with the same bytes. No HTTP/2 connection starts like that, so links share
// their TCP port with gRPC. They do not run inside gRPC, which would pass each
// frame through two more goroutines.
const (
	linkMagic     = "kvd-link"
	linkVersion   = 1
	greetingBytes = len(linkMagic) + 2
	dialTimeout   = 2 * time.Second
)

func greeting(port Port) []byte { return append([]byte(linkMagic), linkVersion, byte(port)) }

// socket is a connection as a Stream.
type socket struct {
	conn net.Conn
	// free is the unused part of a block. Frames are cut from it and never reused.
	free []byte
}

const (
	blockBytes   = 64 << 10
	minReadBytes = 16 << 10
)

func (s *socket) Send(frame []byte) error {
	_, err := s.conn.Write(frame)
	return err
}

func (s *socket) Recv() ([]byte, error) {
	if len(s.free) < minReadBytes {
		s.free = make([]byte, blockBytes)
	}
	n, err := s.conn.Read(s.free)
	if n == 0 {
		return nil, err
	}
	frame := s.free[:n:n]
	s.free = s.free[n:]
	return frame, nil
}

// Dial opens a link to a node, and returns once that has answered.
func Dial(ctx context.Context, address string, port Port) (*Link, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, txn.NotSent.Errorf("%s: %v", address, rootCause(err))
	}
	hangUp := func() { _ = conn.Close() } // fails only if already closed
	detach := context.AfterFunc(ctx, hangUp)
	if err = greet(conn, port); !detach() {
		err = errors.New("it did not answer in time")
	}
	if err != nil {
		hangUp()
		return nil, txn.NotSent.Errorf("%s: %v", address, rootCause(err))
	}
	return NewLink(address, &socket{conn: conn}, hangUp), nil
}

func greet(conn net.Conn, port Port) error {
	if _, err := conn.Write(greeting(port)); err != nil {
		return err
	}
	answer := make([]byte, greetingBytes)
	switch _, err := io.ReadFull(conn, answer); {
	case errors.Is(err, io.EOF):
		return errors.New("it hung up")
	case err != nil:
		return err
	case !bytes.HasPrefix(answer, []byte(linkMagic)):
		return errors.New("what answers there is not kvd")
	case !bytes.Equal(answer, greeting(port)):
		return errors.New("it does not speak this version of the link protocol; upgrade it")
	}
	return nil
}

// rootCause leaves out the operation and addresses that package net adds.
func rootCause(err error) error {
	for inner := errors.Unwrap(err); inner != nil; inner = errors.Unwrap(err) {
		err = inner
	}
	return err
}
