package rpc

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/txn"
)

// Dial opens a link to a node, over TLS if store is set, and returns once the node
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
		s.conn = secured
		if err = secured.HandshakeContext(ctx); err == nil {
			state := secured.ConnectionState()
			s.trusted = func() bool { return store.Trusts(&state) }
		}
	}
	if err == nil {
		err = greet(s.conn, port)
	}
	inTime := detach()
	if !inTime {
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
	_, err := io.ReadFull(conn, answer)
	switch {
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
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return err
}
