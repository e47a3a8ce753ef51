package node

import (
	"errors"
	"net"

	"google.golang.org/grpc"

	"github.com/kvd-db/kvd/internal/node/grpcapi"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// serve answers peers, Go clients and gRPC clients on one port.
func (n *Node) serve(listener net.Listener) {
	if d := n.config.descriptors; d.clients < maxClients {
		n.config.Logger.Warn("the limit of open files is low, so fewer clients can connect; raise it with ulimit -n or LimitNOFILE",
			"limit", n.config.Tuning.MaxDescriptors, "connections", d.clients, "http_calls", d.httpCalls)
	}
	pools := newClientPools(n.config.Tuning.MaxRequestBytes)
	clients := n.outsiders()
	server := grpc.NewServer(append(grpcapi.ServerOptions(), grpc.Creds(grpcapi.Credentials()))...)
	api := grpcapi.Register(server, grpcapi.Node{Clients: clients, Cluster: n.clusterID, Err: n.Err, Pools: pools})
	links := rpc.Listen(listener, rpc.Service{
		Clients: rpc.Handler{Caller: clients, Budget: clientBudget(pools)},
		Peers:   rpc.Handler{Caller: n.Peers(), Budget: peerBudget()},
		Certs:   n.certs, MaxClients: n.config.Tuning.MaxConnections, MaxHandshakes: n.config.descriptors.handshakes,
	})
	n.tasks.Go(func() {
		// A Close that comes before Serve is no failure.
		if err := server.Serve(links); err != nil && !errors.Is(err, grpc.ErrServerStopped) {
			n.fail(err)
		}
	})
	stopHTTP := n.serveHTTP(api, pools)
	n.hangUp = func() {
		stopHTTP()
		server.Stop()
		_ = links.Close() // the server has done so, if it had started
		api.Close()
	}
}

func (n *Node) clusterID() txn.ClusterID {
	if m := n.member.Load(); m != nil {
		return m.cluster
	}
	return 0
}
