package ctl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/txn"
)

// DefaultTimeout bounds a command, or a long job's wait for progress.
const DefaultTimeout = 10 * time.Second

// Session runs commands against one cluster, one at a time. It connects on
// first use.
type Session struct {
	Endpoints []string
	// Certs is the directory of the client's certificate, or empty for no TLS.
	Certs string
	// Timeout bounds each command. Zero means DefaultTimeout, and no bound on
	// long jobs.
	Timeout time.Duration
	// Txn is the transaction that reads and writes belong to. If it is zero, they
	// autocommit.
	Txn txn.ID

	client *client.Client
}

// Close disconnects. It leaves open transactions open.
func (s *Session) Close() {
	if s.client != nil {
		_ = s.client.Close() // fails only through Settings.OnClose
		s.client = nil
	}
}

func (s *Session) timeout() time.Duration { return cmp.Or(s.Timeout, DefaultTimeout) }

// dial connects, unless the session is connected already. It keeps trying for
// connectFor or, if that is zero, for a few seconds.
func (s *Session) dial(ctx context.Context, connectFor time.Duration) (err error) {
	if s.client == nil {
		s.client, err = client.Open(ctx, s.Endpoints, client.Settings{Certs: s.Certs, ConnectFor: connectFor, RetryFor: s.timeout()})
	}
	return err
}

// connect dials, and fails unless the cluster has been initialized.
func (s *Session) connect(ctx context.Context) error {
	if err := s.dial(ctx, s.Timeout); err != nil {
		return advise(err, "Start kvd, or name its nodes with --endpoints or KVCTL_ENDPOINTS.")
	}
	if s.client.Cluster() == 0 {
		s.Close()
		return advise(txn.Unavailable.Errorf("the nodes at %s are waiting for init", strings.Join(s.Endpoints, ",")),
			"Run 'kvctl init' once, when all the nodes are up.")
	}
	return nil
}

// run connects and calls fn, all within the timeout.
func run[R any](ctx context.Context, s *Session, fn func(context.Context) (R, error)) (result R, err error) {
	ctx, cancel := context.WithTimeout(ctx, s.timeout())
	defer cancel()
	if err := s.connect(ctx); err != nil {
		return result, err
	}
	result, err = fn(ctx)
	if errors.Is(err, txn.Aborted) && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		err = advise(err, fmt.Sprintf("Nothing was applied. It ran out of its %v, perhaps behind another transaction's lock: see 'kvctl txns', or raise --timeout.", s.timeout()))
	}
	return result, err
}

// longJob returns the context of a command that may run for a long time. The
// context has a deadline only if the user gave a timeout.
func (s *Session) longJob(ctx context.Context) (context.Context, context.CancelFunc) {
	if s.Timeout == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, s.Timeout)
}
