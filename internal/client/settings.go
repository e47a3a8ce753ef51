package client

import (
	"context"
	"net"
	"time"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// Settings configure Open. The zero value connects over TCP.
type Settings struct {
	// Dial, if set, replaces TCP. Addresses may then have any form.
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

// With returns an Option that calls change.
func With(change func(*Settings)) Option { return option(change) }

// Apply makes an Option's change.
func (s *Settings) Apply(o Option) { o.apply(s) }

// Conn is a connection to one node. It delivers a request at most once.
type Conn interface {
	rpc.Caller
	Broken() bool
	Close() error
}

// Local returns the Dial of a client in the same process as its node.
func Local(node rpc.Caller) func(context.Context, string) (Conn, error) {
	return func(context.Context, string) (Conn, error) { return localConn{node}, nil }
}

// overTCP returns the default Dial. It uses TLS unless certsDir is empty.
func overTCP(certsDir string) (func(context.Context, string) (Conn, error), error) {
	var store *certs.Store
	if certsDir != "" {
		var err error
		if store, err = certs.Open(certsDir, nil); err != nil {
			return nil, err
		}
	}
	return func(ctx context.Context, address string) (Conn, error) {
		return rpc.Dial(ctx, address, rpc.ClientPort, store)
	}, nil
}

type localConn struct{ rpc.Caller }

func (localConn) Broken() bool { return false }
func (localConn) Close() error { return nil }

// CheckAddress returns an error unless address has the form HOST:PORT.
func CheckAddress(address string) error {
	_, port, err := net.SplitHostPort(address)
	if err == nil && port != "" {
		if _, err = net.LookupPort("tcp", port); err == nil {
			return nil
		}
	}
	return txn.Invalid.Errorf("%q is not an address of the form HOST:PORT", address)
}
