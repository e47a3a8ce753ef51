package rpc

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"time"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/txn"
)

// Port says whose handlers a link reaches.
type Port byte

// Clients and nodes reach different handlers.
const (
	ClientPort Port = 'c'
	PeerPort   Port = 'p'
)

// A server that refuses a link answers with one of these in place of the port.
const (
	refusedPlain   Port = 'T'
	refusedNotNode Port = 'N'
	refusedFull    Port = 'F'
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
	// trusted, if set, says whether the other end is still to be believed.
	trusted func() bool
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
	if s.trusted != nil && !s.trusted() {
		return nil, errors.New("its certificate has expired, or its CA is no longer trusted")
	}
	frame := s.free[:n:n]
	s.free = s.free[n:]
	return frame, nil
}

// Dial opens a link to a node, over TLS if store is set, and returns once that
// has answered. It fails with Denied if the two ends do not accept each other,
// and otherwise with NotSent.
func Dial(ctx context.Context, address string, port Port, store *certs.Store) (*Link, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, dialError(address, err)
	}
	raw = direct(raw)
	hangUp := func() { _ = raw.Close() } // fails only if already closed
	detach := context.AfterFunc(ctx, hangUp)
	s := &socket{conn: raw}
	if store != nil {
		secured := tls.Client(raw, store.ClientConfig())
		if s.conn, err = secured, secured.HandshakeContext(ctx); err == nil {
			state := secured.ConnectionState()
			s.trusted = func() bool { return store.Trusts(&state) }
		}
	}
	if err == nil {
		err = greet(s.conn, port)
	}
	if !detach() {
		err = errors.New("it did not answer in time")
	}
	if err != nil {
		hangUp()
		return nil, dialError(address, err)
	}
	return NewLink(address, s, hangUp), nil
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
	case bytes.Equal(answer, greeting(refusedPlain)):
		return txn.Denied.Errorf("it requires TLS; give a certificate with --certs")
	case bytes.Equal(answer, greeting(refusedNotNode)):
		return txn.Denied.Errorf("only a node's certificate reaches the calls between nodes")
	case bytes.Equal(answer, greeting(refusedFull)):
		return turnedAway{errors.New("it is at its limit of client connections; close idle clients, or raise its limit of open files")}
	case !bytes.Equal(answer, greeting(port)):
		return turnedAway{errors.New("it does not speak this version of the link protocol; upgrade it")}
	}
	return nil
}

// turnedAway is the failure of a dial that a running node has answered.
type turnedAway struct{ error }

func (t turnedAway) Unwrap() error { return t.error }

// TurnedAway reports whether Dial reached a node, which did not take the link.
func TurnedAway(err error) bool {
	_, ok := errors.AsType[turnedAway](err)
	return ok
}

func dialError(address string, err error) error {
	if TurnedAway(err) {
		return turnedAway{txn.NotSent.Errorf("%s: %v", address, err)}
	}
	if errors.Is(err, txn.Denied) {
		return txn.Denied.Errorf("%s: %s", address, txn.Detail(err))
	}
	if _, ok := errors.AsType[tls.RecordHeaderError](err); ok {
		return txn.Denied.Errorf("%s: it does not use TLS; leave out --certs, or start it with certificates", address)
	}
	if bad, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return txn.Denied.Errorf("%s: its certificate is not that of a node under our %s: %v", address, certs.BundleFile, bad.Err)
	}
	if alert, ok := errors.AsType[*net.OpError](err); ok && alert.Op == "remote error" {
		return txn.Denied.Errorf("%s: it refused our certificate: %v", address, alert.Err)
	}
	return txn.NotSent.Errorf("%s: %v", address, rootCause(err))
}

// rootCause leaves out the operation and addresses that package net adds.
func rootCause(err error) error {
	for inner := errors.Unwrap(err); inner != nil; inner = errors.Unwrap(err) {
		err = inner
	}
	return err
}
