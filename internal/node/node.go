// Package node wires the parts of kvd into one running node, and takes it from
// an empty directory to a member of a cluster.
package node

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/certs"
	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/node/metrics"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// identity is what the data directory says about its node.
type identity struct {
	Incarnation catalog.Incarnation `json:"incarnation,string"`
	// Topology is the latest that the node has acted on. It is first written after
	// the engines, so a directory that has it must have those too.
	Topology *catalog.Topology `json:"topology,omitempty"`
}

// Node is a running kvd.
type Node struct {
	config      Config
	address     string
	dir         *storage.Dir
	incarnation catalog.Incarnation
	network     rpc.Network
	certs       *certs.Store // nil without TLS
	tasks       *tasks.Group
	gate        gate
	// closers undo Start, last first.
	closers   []func() error
	hangUp    func() // stops the gRPC server, if there is one
	closeOnce sync.Once

	recorder     *metrics.Recorder
	httpListener net.Listener // nil without HTTP

	// lobbyClients and lobbyPeers are served with or without a cluster.
	lobbyClients, lobbyPeers rpc.Mux
	joining                  chan struct{} // held to become a member
	member                   atomic.Pointer[member]

	failed context.Context
	fail   context.CancelCauseFunc
}

// Start opens the directory and serves. It does not wait for the cluster: a
// node that is to join one may still be waiting for init.
func Start(ctx context.Context, config Config) (*Node, error) {
	n, err := start(ctx, config, nil)
	if storage.IsDamage(err) && len(config.Join) > 0 {
		return start(ctx, config, err)
	}
	return n, err
}

// start first sets the directory's files aside, if an earlier start met damage.
func start(ctx context.Context, config Config, damage error) (_ *Node, err error) {
	config.fillDefaults()
	if err := config.check(); err != nil {
		return nil, err
	}
	n := &Node{config: config, address: config.Advertise, network: config.Network, tasks: tasks.New(), joining: make(chan struct{}, 1)}
	n.recorder = metrics.NewRecorder()
	n.failed, n.fail = context.WithCancelCause(context.Background())
	defer func() {
		if err != nil {
			err = errors.Join(err, n.Close())
		}
	}()
	if err := n.secure(ctx); err != nil {
		return nil, err
	}
	// The port comes first, so that a taken one leaves the directory untouched.
	listener, err := n.listen(ctx)
	if err != nil {
		return nil, err
	}
	if err := n.listenHTTP(ctx); err != nil {
		return nil, err
	}
	if n.network == nil {
		network := rpc.NewTCPNetwork(n.certs, config.Logger)
		n.network = network
		n.closers = append(n.closers, func() error { network.Close(); return nil })
	}
	n.handleLobby()
	if damage != nil {
		if err := n.setAside(ctx, damage); err != nil {
			return nil, err
		}
	}
	if err := n.open(ctx); err != nil {
		return nil, err
	}
	if listener != nil {
		n.serve(listener)
	}
	if n.member.Load() == nil {
		n.config.Logger.Info("waiting for kvctl init, or to enter the cluster if there is one", "address", n.address)
		n.tasks.Go(n.awaitCluster)
	}
	return n, nil
}

func (n *Node) listen(ctx context.Context) (net.Listener, error) {
	if n.config.Listen == "" {
		return nil, nil
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", n.config.Listen)
	if err != nil {
		return nil, fmt.Errorf("cannot listen on %s; stop whatever uses that port, or choose another address: %w", n.config.Listen, err)
	}
	n.closers = append(n.closers, func() error {
		_ = listener.Close() // the gRPC server has closed it, if it was started
		return nil
	})
	if _, port, _ := net.SplitHostPort(n.config.Listen); n.address == "" && port == "0" {
		n.address = listener.Addr().String()
	} else if n.address == "" {
		n.address = n.config.Listen
	}
	return listener, nil
}

func (n *Node) open(ctx context.Context) (err error) {
	if n.dir, err = storage.OpenDir(n.config.FS, n.config.Dir); err != nil {
		return err
	}
	n.closers = append(n.closers, n.dir.Close)
	n.tasks.Every(n.tasks.Context(), diskCheckPeriod, n.checkDirectory)
	id, err := storage.ReadIdentity[identity](n.dir)
	if err != nil {
		return err
	}
	if id == nil {
		id = &identity{Incarnation: catalog.Incarnation(rand.Uint64())}
		if err := storage.WriteIdentity(n.dir, id); err != nil {
			return err
		}
	}
	n.incarnation = id.Incarnation
	switch {
	case id.Topology != nil:
		if err := n.checkBelonging(ctx, id.Topology); err != nil {
			return err
		}
		return n.become(ctx, id.Topology, false)
	case len(n.config.Join) == 0:
		var req wire.InitRequest
		if n.config.Init != nil {
			req = *n.config.Init
		}
		topology, err := plan([]catalog.Node{n.describe()}, &req)
		if err != nil {
			return err
		}
		return n.become(ctx, topology, true)
	}
	return nil
}

// checkDirectory stops a node whose writes no restart would find.
func (n *Node) checkDirectory() {
	if err := n.dir.CheckInPlace(); err != nil {
		n.reportFailure(err)
	}
}

// Address is where the node can be reached, or empty if it has no port.
func (n *Node) Address() string { return n.address }

// Failed is closed if the node can no longer serve, and should be closed.
func (n *Node) Failed() <-chan struct{} { return n.failed.Done() }

// Err says why the node failed, if it has.
func (n *Node) Err() error { return context.Cause(n.failed) }

// reportFailure takes the node out of service. The rest of the cluster then
// treats it as down, which is safer than a node that half works.
func (n *Node) reportFailure(err error) {
	if n.failed.Err() == nil && errors.Is(err, ErrRemoved) {
		n.config.Logger.Info("stopping", "reason", err)
	} else if n.failed.Err() == nil {
		n.config.Logger.Error("the node has failed", "error", err)
	}
	if n.fail(err); errors.Is(n.Err(), err) {
		n.remember(err)
	}
}

// Clients serves the requests of package wire.
func (n *Node) Clients() rpc.Caller {
	return rpc.CallerFunc(func(ctx context.Context, req rpc.Request) ([]byte, error) {
		if err := n.enter(); err != nil {
			return nil, err
		}
		defer n.gate.leave()
		m := n.member.Load()
		switch {
		case req.Method == wire.Hello.ID || req.Method == wire.Init.ID:
			return n.lobbyClients.Call(ctx, req)
		case m == nil:
			return nil, txn.NotSent.Errorf("%s is waiting for kvctl init", n.address)
		case req.Cluster != m.cluster:
			return nil, txn.WrongCluster.Errorf("%s belongs to cluster %s, not %s", n.address, m.cluster, req.Cluster)
		}
		return n.answer(m.clients.Call(ctx, req))
	})
}

// Peers serves the requests of other nodes.
func (n *Node) Peers() rpc.Caller {
	return rpc.CallerFunc(func(ctx context.Context, req rpc.Request) ([]byte, error) {
		if err := n.enter(); err != nil {
			return nil, err
		}
		defer n.gate.leave()
		if req.Cluster == 0 {
			return n.lobbyPeers.Call(ctx, req)
		}
		if m := n.member.Load(); m != nil {
			return n.answer(m.peers.Call(ctx, req))
		}
		return nil, txn.NotSent.Errorf("the node at %s belongs to no cluster", n.address)
	})
}

func (n *Node) enter() error {
	if err := n.Err(); err != nil {
		return txn.NotSent.Errorf("the node has failed: %v", err)
	}
	if !n.gate.enter() {
		return txn.NotSent.Errorf("the node is stopping")
	}
	return nil
}

// answer makes the request that ran into the node's failure look like one to a
// node that died, so that its sender turns to the others.
func (n *Node) answer(body []byte, err error) ([]byte, error) {
	if err != nil && txn.CodeOf(err) == txn.Internal && n.Err() != nil {
		return nil, txn.NoReply.Errorf("the node has failed: %v", n.Err())
	}
	return body, err
}

// drainTime bounds each of the two steps of Drain.
const drainTime = 2 * time.Second

// Drain prepares for a stop that clients hardly notice: it lets open
// transactions end, and hands leadership over.
func (n *Node) Drain(ctx context.Context) {
	m := n.member.Load()
	if m == nil || n.Err() != nil {
		return
	}
	for _, step := range []func(context.Context){m.gateway.Drain, m.host.Drain} {
		limited, cancel := context.WithTimeout(ctx, drainTime)
		step(limited)
		cancel()
	}
}

// Close stops every goroutine of the node and unlocks its directory. What was
// acknowledged is safe without it.
func (n *Node) Close() (err error) {
	n.closeOnce.Do(func() {
		n.gate.close()
		n.joining <- struct{}{} // for good
		m := n.member.Load()
		if m != nil {
			m.stop()
		}
		if n.hangUp != nil {
			n.hangUp()
		}
		n.tasks.Close()
		n.gate.wait()
		if m != nil {
			err = m.engines.Close()
		}
		for i := len(n.closers) - 1; i >= 0; i-- {
			err = errors.Join(err, n.closers[i]())
		}
	})
	return err
}
