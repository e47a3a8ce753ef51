package node

import (
	"errors"
	"net"

	"google.golang.org/grpc"

	"github.com/kvd-db/kvd/internal/grpcapi"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// serve answers clients and peers on one port.
func (n *Node) serve(listener net.Listener) {
	server := grpc.NewServer(append(rpc.ServerOptions(), grpc.MaxRecvMsgSize(grpcapi.MaxMessageBytes))...)
	workers := tasks.New()
	rpc.Register(server, n.Clients(), n.Peers(), workers)
	api := grpcapi.Register(server, grpcapi.Node{Clients: n.Clients(), Cluster: n.clusterID, Err: n.Err})
	workers.Go(func() {
		// A Close that comes before Serve is no failure.
		if err := server.Serve(listener); err != nil && !errors.Is(err, grpc.ErrServerStopped) {
			n.fail(err)
		}
	})
	n.hangUp = func() {
		server.Stop()
		api.Close()
		workers.Close()
	}
}

func (n *Node) clusterID() txn.ClusterID {
	if m := n.member.Load(); m != nil {
		return m.topology.Cluster
	}
	return 0
}
