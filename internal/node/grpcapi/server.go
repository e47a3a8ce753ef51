package grpcapi

import (
	"context"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/reflection"

	"github.com/kvd-db/kvd/api"
	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

const (
	// MaxMessageBytes bounds a request, and the values in a reply. It is well
	// above the limit on a value, so that passing that limit is explained.
	MaxMessageBytes = 16 << 20
	// retryTimeout is how long a call keeps trying an unavailable cluster. It outlasts an
	// election, and after it the caller should try another node.
	retryTimeout = 3 * time.Second
	// ClusterHeader is the metadata, or HTTP header, with which a caller pins a cluster.
	ClusterHeader = "kvd-cluster"
)

// Node is what the API needs from its node.
type Node struct {
	Clients rpc.Caller
	// Cluster is zero until the node is a member of one.
	Cluster func() txn.ClusterID
	// Err says why the node has failed, if it has.
	Err func() error
	// Pools, unless zero, bounds the memory of gRPC calls.
	Pools Pools
}

// Server implements the API's services.
type Server struct {
	node    Node
	tasks   *tasks.Group
	callers callers
}

// Register adds the services to g.
func Register(g *grpc.Server, node Node) *Server {
	s := &Server{node: node, tasks: tasks.New()}
	var registrar grpc.ServiceRegistrar = g
	if node.Pools != (Pools{}) {
		registrar = meter{g, node.Pools}
	}
	s.Offer(registrar)
	s.registerHealth(registrar)
	reflection.Register(g)
	return s
}

// Offer adds the services of kvd.proto to r, which may be another transport.
func (s *Server) Offer(r grpc.ServiceRegistrar) {
	api.RegisterKVServer(r, kvService{server: s})
	api.RegisterClusterServer(r, clusterService{server: s})
}

// Close must follow the stop of the gRPC server.
func (s *Server) Close() {
	s.tasks.Close()
	s.callers.close()
}

// checkServing fails if the node cannot serve.
func (s *Server) checkServing() error {
	if err := s.node.Err(); err != nil {
		return txn.Unavailable.Errorf("the node has failed: %v", err)
	}
	if s.node.Cluster() == 0 {
		return txn.Unavailable.Errorf("the node is waiting for kvctl init")
	}
	return nil
}

// checkPin fails if the caller names another cluster than this node's.
func (s *Server) checkPin(ctx context.Context) error {
	for _, pinned := range metadata.ValueFromIncomingContext(ctx, ClusterHeader) {
		if own := s.node.Cluster(); !strings.EqualFold(pinned, own.String()) {
			return txn.WrongCluster.Errorf("this node belongs to cluster %s, not %.32q", own, pinned)
		}
	}
	return nil
}

// handle runs the body of a call that needs a cluster.
func handle[R any](ctx context.Context, s *Server, body func(context.Context, *client.Client) (*R, error)) (*R, error) {
	if err := s.checkServing(); err != nil {
		return nil, StatusError(err)
	}
	return handleAnyTime(ctx, s, body)
}

// handleAnyTime runs the body of a call, even without a cluster, and gives its error a reason.
func handleAnyTime[R any](ctx context.Context, s *Server, body func(context.Context, *client.Client) (*R, error)) (*R, error) {
	if err := s.checkPin(ctx); err != nil {
		return nil, StatusError(err)
	}
	ctx, cancel := endEarly(ctx)
	defer cancel()
	c, giveBack, err := s.callers.borrow(ctx, s.node.Clients)
	if err != nil {
		return nil, StatusError(err)
	}
	defer giveBack()
	reply, err := body(ctx, c)
	if err != nil {
		return nil, StatusError(err)
	}
	return reply, nil
}

// endEarly returns a context that ends shortly before ctx's deadline, so that
// the caller gets a reason instead of its own timeout. It shows no deadline,
// or the client would go on trying an unavailable cluster until then.
func endEarly(ctx context.Context) (context.Context, context.CancelFunc) {
	deadline, ok := ctx.Deadline()
	if !ok {
		return ctx, func() {}
	}
	margin := min(time.Until(deadline)/5, rpc.CancelGrace)
	early, cancel := context.WithDeadline(ctx, deadline.Add(-margin))
	return hiddenDeadline{early}, cancel
}

type hiddenDeadline struct{ context.Context }

func (hiddenDeadline) Deadline() (time.Time, bool) { return time.Time{}, false }
