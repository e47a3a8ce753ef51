package node

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/node/metrics"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// Node is a running kvd.
type Node struct {
	config   Config
	address  string
	network  rpc.Network
	certs    *certs.Store // nil without TLS
	tasks    *tasks.Group
	recorder *metrics.Recorder

	dir         *storage.Dir
	incarnation catalog.Incarnation

	listener     net.Listener // nil without a port
	httpListener net.Listener // nil without HTTP
	gate         gate
	// The bootstrap methods are served whether or not the node belongs to a cluster.
	bootstrapClients, bootstrapPeers rpc.Mux

	// member is nil until the node belongs to a cluster. It is set once, with
	// membership held.
	member     atomic.Pointer[member]
	membership tasks.Mutex

	// failed ends, with the reason as its cause, when the node can no longer serve.
	failed context.Context
	fail   context.CancelCauseFunc

	// stopServing stops the servers on the ports. It is nil if none was started.
	stopServing func()
	// closers release what start has acquired. Close calls them in reverse order.
	closers   []func() error
	closeOnce sync.Once
}

func newNode(config Config) *Node {
	n := &Node{
		config:     config,
		address:    config.Advertise,
		network:    config.Network,
		tasks:      tasks.New(),
		recorder:   metrics.NewRecorder(),
		membership: tasks.NewMutex(),
	}
	n.failed, n.fail = context.WithCancelCause(context.Background())
	return n
}

// Address is where the node can be reached, or empty if it has no port.
func (n *Node) Address() string { return n.address }

// clusterID is zero until the node belongs to a cluster.
func (n *Node) clusterID() txn.ClusterID {
	if m := n.member.Load(); m != nil {
		return m.cluster
	}
	return 0
}

// Failed is closed if the node can no longer serve, and should be closed.
func (n *Node) Failed() <-chan struct{} { return n.failed.Done() }

// Err says why the node failed, if it has.
func (n *Node) Err() error { return context.Cause(n.failed) }

// reportFailure takes the node out of service. The rest of the cluster then
// treats it as down, which is safer than a node that half works. Only the first
// failure counts.
func (n *Node) reportFailure(err error) {
	switch {
	case n.failed.Err() != nil:
	case errors.Is(err, ErrRemoved):
		n.config.Logger.Info("stopping", "reason", err)
	default:
		n.config.Logger.Error("the node has failed", "error", err)
	}
	n.fail(err)
	if errors.Is(n.Err(), err) {
		n.recordDamage(err)
	}
}
