package web

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/internal/node/grpcapi"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

const (
	maxHeaderBytes = 32 << 10
	// A client has headerTime for a handshake or headers, and transferTime for a
	// request's body or for each part of a reply. The work between has no limit.
	headerTime   = 5 * time.Second
	transferTime = 30 * time.Second
	idleTime     = 2 * time.Minute
)

// Config is what the port needs from its node.
type Config struct {
	// Certs is nil for plain HTTP, on which everybody is an admin.
	Certs *certs.Store
	// Addresses are the node's own, as HOST:PORT. Requests may name their hosts.
	Addresses []string
	Logger    *slog.Logger
	// Pools bounds the memory of the API's calls.
	Pools grpcapi.Pools
	// MaxCalls bounds the requests that may take long, and so the connections.
	MaxCalls int

	// Offer registers the gRPC services to serve as JSON.
	Offer func(grpc.ServiceRegistrar)
	// Healthy and Ready say what is wrong, if anything is.
	Healthy, Ready func(context.Context) error
	Overview       func(context.Context) (*Overview, error)
	Metrics        http.Handler
	// Profiles, if set, serves /debug/pprof/.
	Profiles http.Handler
}

// Server is a running HTTP port.
type Server struct {
	http  *http.Server
	tasks *tasks.Group
	// connections counts the connections whose goroutine still runs.
	connections sync.WaitGroup
}

// Serve answers on listener until Close. If it stops sooner, it calls fail.
func Serve(listener net.Listener, config Config, fail func(error)) *Server {
	s := &Server{tasks: tasks.New(), http: &http.Server{
		Handler: newGuard(config, routes(config)), MaxHeaderBytes: maxHeaderBytes,
		ReadHeaderTimeout: headerTime, ReadTimeout: transferTime, IdleTimeout: idleTime,
		// The server's errors are mostly the failed handshakes of strangers, who must not
		// be able to fill the log.
		ErrorLog: slog.NewLogLogger(config.Logger.Handler(), slog.LevelDebug),
	}}
	s.http.ConnState = s.track
	s.http.ConnContext = withConnection
	s.http.BaseContext = func(net.Listener) context.Context { return s.tasks.Context() }
	listener = limitConnections(listener, ConnectionsFor(config.MaxCalls))
	if config.Certs != nil {
		listener = tls.NewListener(listener, config.Certs.ServerConfig("http/1.1"))
	}
	s.tasks.Go(func() {
		if err := s.http.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			fail(fmt.Errorf("serving HTTP: %w", err))
		}
	})
	return s
}

func (s *Server) track(conn net.Conn, state http.ConnState) {
	connectionOf(conn).setState(state)
	switch state {
	case http.StateNew:
		s.connections.Add(1)
	case http.StateClosed:
		s.connections.Done()
	}
}

// Close drops every connection, cancels its request, and waits for the request to end.
func (s *Server) Close() {
	_ = s.http.Close() // fails only if the listener was closed already
	s.tasks.Close()
	s.connections.Wait()
}

func routes(config Config) http.Handler {
	mux := http.NewServeMux()
	running := &calls{limit: config.MaxCalls}
	config.Offer(newAPI(mux, config.Pools, running))
	mux.Handle("GET /healthz", probe(config.Healthy))
	mux.Handle("GET /readyz", probe(config.Ready))
	mux.Handle("GET /metrics", config.Metrics)
	adminOnly := func(pattern string, h http.Handler) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			if p := certs.FromContext(r.Context()); config.Certs != nil && !p.IsAdmin() {
				refuse(w, r, http.StatusForbidden, txn.Denied.Errorf("this page needs an admin certificate, and %s is %s", p.Name, p.Role))
				return
			}
			if !running.enter() {
				refuse(w, r, http.StatusServiceUnavailable, running.errFull())
				return
			}
			defer running.leave()
			h.ServeHTTP(w, r)
		})
	}
	adminOnly("GET /{$}", http.HandlerFunc(serveAsset))
	adminOnly("GET /dashboard/{asset}", http.HandlerFunc(serveAsset))
	adminOnly("GET /dashboard/state", serveState(config.Overview))
	if config.Profiles != nil {
		adminOnly("/debug/pprof/", config.Profiles)
	}
	return mux
}

func probe(check func(context.Context) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if err := check(r.Context()); err != nil {
			http.Error(w, txn.Detail(err), http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, "ok")
	}
}
