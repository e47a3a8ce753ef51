package node

import (
	"context"
	"errors"
	"fmt"
	"net"

	"google.golang.org/grpc"

	"github.com/kvd-db/kvd/internal/node/grpcapi"
	"github.com/kvd-db/kvd/rpc"
)

// listen binds the node's port, if it has one. Unless the node was given an address
// to advertise, that port becomes its address.
func (n *Node) listen(ctx context.Context) error {
	address := n.config.Listen
	if address == "" {
		return nil
	}
	listener, err := n.bind(ctx, address)
	if err != nil {
		return fmt.Errorf("cannot listen on %s; stop whatever uses that port, or choose another address: %w", address, err)
	}
	n.listener = listener
	if n.address == "" {
		n.address = address
		if _, port, _ := net.SplitHostPort(address); port == "0" {
			n.address = listener.Addr().String()
		}
	}
	return nil
}

// bind opens a port that is closed with the node.
func (n *Node) bind(ctx context.Context, address string) (net.Listener, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	n.closers = append(n.closers, func() error {
		_ = listener.Close() // Its server has closed it already, if one was started.
		return nil
	})
	return listener, nil
}

// openNetwork lets the node call others over TCP, unless it was given a network.
func (n *Node) openNetwork() {
	if n.network != nil {
		return
	}
	network := rpc.NewTCPNetwork(n.certs, n.config.Logger)
	n.network = network
	n.closers = append(n.closers, func() error {
		network.Close()
		return nil
	})
}

// serve answers peers, Go clients and gRPC clients on the node's port, and HTTP on
// its own. It does nothing for a node without a port.
func (n *Node) serve() {
	if n.listener == nil {
		return
	}
	if d := n.config.descriptors; d.clients < maxClients {
		n.config.Logger.Warn("the limit of open files is low, so fewer clients can connect; raise it with ulimit -n or LimitNOFILE",
			"limit", n.config.Tuning.MaxDescriptors, "connections", d.clients, "http_calls", d.httpCalls)
	}
	pools := newClientPools(n.config.Tuning.MaxRequestBytes)
	clients := n.remoteClients()
	server := grpc.NewServer(append(grpcapi.ServerOptions(), grpc.Creds(grpcapi.Credentials()))...)
	api := grpcapi.Register(server, grpcapi.Node{Clients: clients, Cluster: n.clusterID, Err: n.Err, Pools: pools})

	// links serves kvd's own protocol, and passes every other connection on to gRPC.
	links := rpc.Listen(n.listener, rpc.Service{
		Clients:       rpc.Handler{Caller: clients, Budget: clientBudget(pools)},
		Peers:         rpc.Handler{Caller: n.Peers(), Budget: peerBudget()},
		Certs:         n.certs,
		MaxClients:    n.config.Tuning.MaxConnections,
		MaxHandshakes: n.config.descriptors.handshakes,
	})
	n.tasks.Go(func() {
		// A Close that comes before Serve is no failure.
		if err := server.Serve(links); err != nil && !errors.Is(err, grpc.ErrServerStopped) {
			n.fail(err)
		}
	})
	stopHTTP := n.serveHTTP(api, pools)

	n.stopServing = func() {
		stopHTTP()
		server.Stop()
		_ = links.Close() // The gRPC server has closed it already, if it had started.
		api.Close()       // Both servers call the API, so it outlasts them.
	}
}
