package node

import (
	"net"

	"google.golang.org/grpc"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
)

// serve answers clients and peers on one port.
func (n *Node) serve(listener net.Listener) {
	server := grpc.NewServer(rpc.ServerOptions()...)
	workers := tasks.New()
	rpc.Register(server, n.Clients(), n.Peers(), workers)
	workers.Go(func() {
		if err := server.Serve(listener); err != nil {
			n.fail(err)
		}
	})
	n.hangUp = func() {
		server.Stop()
		workers.Close()
	}
}
