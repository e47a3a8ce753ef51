package node

import (
	"errors"
	"net"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"

	"github.com/kvd-db/kvd/internal/grpcapi"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// maxStreams bounds the calls of one gRPC connection, as a link bounds its own.
const maxStreams = 32 << 10

// serve answers peers, Go clients and gRPC clients on one port.
func (n *Node) serve(listener net.Listener) {
	clients := n.outsiders()
	server := grpc.NewServer(
		grpc.Creds(grpcapi.Credentials()), grpc.MaxConcurrentStreams(maxStreams),
		grpc.MaxRecvMsgSize(grpcapi.MaxMessageBytes), grpc.ConnectionTimeout(5*time.Second), grpc.WaitForHandlers(true),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: 30 * time.Second, Timeout: 30 * time.Second}))
	api := grpcapi.Register(server, grpcapi.Node{Clients: clients, Cluster: n.clusterID, Err: n.Err})
	links := rpc.Listen(listener, rpc.Service{Clients: clients, Peers: n.Peers(), Certs: n.certs, MaxClients: n.config.Tuning.MaxConnections})
	n.tasks.Go(func() {
		// A Close that comes before Serve is no failure.
		if err := server.Serve(links); err != nil && !errors.Is(err, grpc.ErrServerStopped) {
			n.fail(err)
		}
	})
	stopHTTP := n.serveHTTP(api)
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
