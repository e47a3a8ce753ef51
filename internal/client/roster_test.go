package client

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// fleet is a cluster that only greets, lists its nodes and says who was asked.
type fleet struct {
	*testing.T
	mu    sync.Mutex
	nodes map[string]*stub
	conns atomic.Int64
}

type stub struct {
	id txn.NodeID
	// hidden nodes are listed, but a dial times out, as it does for dead ones.
	hidden, dead, draining, cutOff, stranger bool
	dials                                    int
}

func address(id txn.NodeID) string { return fmt.Sprint("n", id) }

func withFleet(t *testing.T, nodes txn.NodeID, fn func(*fleet)) {
	synctest.Test(t, func(t *testing.T) {
		f := &fleet{T: t, nodes: make(map[string]*stub)}
		f.set(1, nodes, func(*stub) {})
		t.Cleanup(func() {
			if open := f.conns.Load(); open != 0 {
				t.Errorf("%d connections outlive the client", open)
			}
		})
		fn(f)
	})
}

// set changes the nodes of a range of ids, and makes those that are missing.
func (f *fleet) set(first, last txn.NodeID, change func(*stub)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for id := first; id <= last; id++ {
		if f.nodes[address(id)] == nil {
			f.nodes[address(id)] = &stub{id: id}
		}
		change(f.nodes[address(id)])
	}
}

func kill(s *stub) { s.dead = true }

func (f *fleet) look(address string) stub {
	f.mu.Lock()
	defer f.mu.Unlock()
	return *f.nodes[address]
}

func (f *fleet) open(reach Reach) *Client {
	c, err := Open(f.Context(), []string{"n1"}, Settings{Dial: f.dial, Reach: reach, RetryFor: time.Second})
	if err != nil {
		f.Fatal(err)
	}
	f.Cleanup(func() { _ = c.Close() })
	return c
}

// asked returns the node that answers a call, which must not wait for a dial.
func (f *fleet) asked(c *Client) txn.NodeID {
	f.Helper()
	start := time.Now()
	status, err := c.Status(f.Context())
	if waited := time.Since(start); err != nil || waited >= time.Second {
		f.Fatalf("a call returned %v after %v", err, waited)
	}
	return status.Catalog.Leader
}

type stubConn struct {
	rpc.Mux
	fleet   *fleet
	address string
	closed  atomic.Bool
}

func (k *stubConn) Broken() bool { return k.closed.Load() || k.fleet.look(k.address).dead }

func (k *stubConn) Close() error {
	if !k.closed.Swap(true) {
		k.fleet.conns.Add(-1)
	}
	return nil
}

func (f *fleet) dial(ctx context.Context, address string) (Conn, error) {
	s := f.look(address)
	f.set(s.id, s.id, func(s *stub) { s.dials++ })
	if s.hidden || s.dead {
		tasks.Sleep(ctx, 2*time.Second)
		return nil, txn.NotSent.Errorf("%s does not answer", address)
	}
	k := &stubConn{fleet: f, address: address}
	f.conns.Add(1)
	wire.Hello.Handle(&k.Mux, func(context.Context, rpc.Header, *rpc.Empty) (*wire.HelloReply, error) {
		if s.stranger {
			return &wire.HelloReply{Cluster: 2, Node: s.id, Now: 1}, nil
		}
		return &wire.HelloReply{Cluster: 1, Node: s.id, Now: 1}, nil
	})
	wire.Status.Handle(&k.Mux, func(context.Context, rpc.Header, *rpc.Empty) (*wire.StatusReply, error) {
		return &wire.StatusReply{Catalog: wire.GroupStatus{Leader: s.id}}, nil
	})
	wire.Routes.Handle(&k.Mux, func(context.Context, rpc.Header, *rpc.Empty) (*wire.RoutesReply, error) {
		return f.routes(address), nil
	})
	return k, nil
}

func (f *fleet) routes(asked string) *wire.RoutesReply {
	if s := f.look(asked); s.cutOff {
		return &wire.RoutesReply{Coordinators: []txn.NodeID{0}, Nodes: []wire.Endpoint{{Node: s.id, Address: asked}}}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	reply := &wire.RoutesReply{Coordinators: []txn.NodeID{1}}
	for address, s := range f.nodes {
		if !s.dead && !s.draining && !s.cutOff {
			reply.Nodes = append(reply.Nodes, wire.Endpoint{Node: s.id, Address: address})
		}
	}
	return reply
}

func TestAnIdleClientFollowsAClusterThatIsReplacedAgainAndAgain(t *testing.T) {
	withFleet(t, 100, func(f *fleet) {
		c := f.open(AnyNode)
		for first := txn.NodeID(1); first < 500; first += 100 {
			time.Sleep(3 * time.Second)
			f.set(first+100, first+199, func(*stub) {})
			f.set(first, first+99, func(s *stub) { s.draining = true })
			time.Sleep(3 * time.Second)
			if node := f.asked(c); node < first+100 {
				f.Fatalf("node %d was asked while it drained", node)
			}
			if open := f.conns.Load(); open > 1+maxLearned {
				f.Fatalf("%d connections are open", open)
			}
			f.set(first, first+99, kill)
			f.asked(c)
		}
		time.Sleep(2 * time.Minute)
		if known := len(c.endpoints()); known != 1+wantedNodes {
			f.Fatalf("the client has %d endpoints", known)
		}
	})
}

func TestAddressesOfOtherNetworksAndClustersAreNeverUsed(t *testing.T) {
	withFleet(t, 50, func(f *fleet) {
		f.set(2, 39, func(s *stub) { s.hidden = true })
		f.set(40, 49, func(s *stub) { s.stranger = true })
		c := f.open(AnyNode)
		for range 600 {
			time.Sleep(time.Second)
			f.asked(c)
		}
		if dials := f.look("n2").dials; dials == 0 || dials > 20 {
			f.Errorf("an unreachable address was dialled %d times in 10 minutes", dials)
		}
		f.set(1, 1, kill)
		if node := f.asked(c); node != 50 || len(c.endpoints()) != 2 {
			f.Errorf("node %d was asked, among %d endpoints", node, len(c.endpoints()))
		}
	})
}

func TestNeitherAnOutageNorACutOffNodeCostsAnAddress(t *testing.T) {
	withFleet(t, 3, func(f *fleet) {
		c := f.open(AnyNode)
		time.Sleep(time.Second)
		f.set(1, 3, kill)
		time.Sleep(10 * time.Minute)
		f.set(1, 1, func(s *stub) { s.dead, s.cutOff = false, true })
		time.Sleep(10 * time.Minute)
		f.set(3, 3, func(s *stub) { s.dead = false })
		time.Sleep(10 * time.Second)
		if node := f.asked(c); node != 3 {
			f.Errorf("node %d was asked", node)
		}
	})
}

func TestAClientCanKeepToItsEndpoints(t *testing.T) {
	for _, reach := range []Reach{OnlyGiven, DefaultReach} {
		withFleet(t, 2, func(f *fleet) {
			c := f.open(reach)
			c.routes.place()
			time.Sleep(time.Minute)
			f.set(1, 1, kill)
			if _, err := c.Status(f.Context()); txn.CodeOf(err) != txn.Unavailable || f.look("n2").dials > 0 {
				f.Errorf("a call returned %v, and node 2 was dialled %d times", err, f.look("n2").dials)
			}
		})
	}
}
