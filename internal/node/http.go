package node

import (
	"context"
	"fmt"
	"net/http"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/node/grpcapi"
	"github.com/kvd-db/kvd/internal/node/metrics"
	"github.com/kvd-db/kvd/internal/node/web"
	"github.com/kvd-db/kvd/txn"
)

// HTTPConfig describes the HTTP port.
type HTTPConfig struct {
	// Listen is the HOST:PORT to serve HTTP on, or empty for no HTTP.
	Listen string
	// Optional lets the node go on without HTTP if the port cannot be opened.
	Optional bool
	// Profiles serves /debug/pprof/. It is handed in because importing
	// net/http/pprof would add routes to an embedding program's own server.
	Profiles http.Handler
}

// HTTPAddress is where the node serves HTTP, or empty if it does not.
func (n *Node) HTTPAddress() string {
	if n.httpListener == nil {
		return ""
	}
	return n.httpListener.Addr().String()
}

// listenHTTP binds the HTTP port, if the node has one.
func (n *Node) listenHTTP(ctx context.Context) error {
	address := n.config.HTTP.Listen
	if address == "" {
		return nil
	}
	if n.config.Listen == "" {
		return txn.Invalid.Errorf("a node that serves HTTP needs an address to listen on too")
	}
	if err := client.CheckAddress(address); err != nil {
		return err
	}
	if err := n.config.checkExposure(ctx, address); err != nil {
		return err
	}
	listener, err := n.bind(ctx, address)
	switch {
	case err == nil:
		n.httpListener = listener
	case n.config.HTTP.Optional:
		n.config.Logger.Warn("serving no HTTP; choose an address with --http", "error", err)
	default:
		return fmt.Errorf("cannot listen on %s for HTTP; stop whatever uses that port, or choose another address: %w", address, err)
	}
	return nil
}

// serveHTTP answers on the HTTP port, if there is one, until stop is called.
func (n *Node) serveHTTP(api *grpcapi.Server, pools grpcapi.Pools) (stop func()) {
	if n.httpListener == nil {
		return func() {}
	}
	config := &n.config
	scheme := "http://"
	if n.certs != nil {
		scheme = "https://"
	}
	config.Logger.Info("serving HTTP", "url", scheme+n.HTTPAddress())
	server := web.Serve(n.httpListener, web.Config{
		Certs:     n.certs,
		Addresses: []string{config.HTTP.Listen, config.Listen, n.address},
		Logger:    config.Logger,
		Pools:     pools,
		MaxCalls:  config.descriptors.httpCalls,
		Offer:     api.Offer,
		Healthy:   func(context.Context) error { return n.Err() },
		Ready:     n.ready,
		Overview:  n.overview,
		Metrics:   metrics.Handler(n.recorder, n.readMetrics),
		Profiles:  config.HTTP.Profiles,
	}, n.reportFailure)
	return server.Close
}
