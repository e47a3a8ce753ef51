package node

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/cluster/controller"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// announceTime bounds telling a node of a new topology, which pings do too.
const announceTime = time.Second

func (m *member) topology() *catalog.Topology { return m.directory.Topology() }

// groupsAndChildren lists the groups of t, and those that its splits are making.
func groupsAndChildren(t *catalog.Topology) []*catalog.Group {
	groups := slices.Collect(t.Groups())
	for _, unborn := range t.Unborn() {
		groups = append(groups, &unborn.Group)
	}
	return groups
}

// prepare has calls follow a topology.
func (m *member) prepare(t *catalog.Topology) {
	addresses, routes := make(map[txn.NodeID]string), make(map[txn.GroupID]rpc.Route)
	for _, node := range t.Nodes {
		addresses[node.ID] = node.Address
	}
	for _, g := range groupsAndChildren(t) {
		nodes := txn.NodesOf(g.Hosts())
		if i := slices.Index(nodes, g.Preferred); i > 0 {
			nodes[0], nodes[i] = nodes[i], nodes[0]
		}
		routes[g.ID] = rpc.Route{Name: g.Name, Nodes: nodes}
	}
	m.peers.List(addresses)
	m.router.List(routes)
	m.monitor.List(t)
}

func (m *member) outruns(group txn.GroupID, generation txn.Version) bool {
	t := m.topology()
	if i := t.ShardIndex(group); i >= 0 {
		return generation > t.Shards[i].Generation
	}
	return generation > t.Version
}

// publish takes a topology from the catalog's leader here to every node.
func (m *member) publish(t *catalog.Topology) {
	m.directory.Adopt(t)
	m.tasks.Go(func() { m.announce(t) })
}

func (m *member) announce(t *catalog.Topology) {
	ctx, cancel := context.WithTimeout(m.tasks.Context(), announceTime)
	defer cancel()
	req := &founding{Topology: t.Encode()}
	_ = m.tasks.Each(len(t.Nodes), func(i int) (err error) {
		if _, up := m.monitor.Of(t.Nodes[i].ID); up && t.Nodes[i].ID != m.self {
			_, err = announceMethod.Call(ctx, m.peers.To(t.Nodes[i].ID, 0), req)
		}
		return err
	})
}

func (m *member) adopt(text []byte) error {
	t, err := catalog.Decode(text)
	if err == nil {
		m.directory.Adopt(t)
	}
	return err
}

func (m *member) handleLayout() {
	announceMethod.Handle(&m.peers.Mux, func(_ context.Context, _ rpc.Header, req *founding) (*rpc.Empty, error) {
		return nil, m.adopt(req.Topology)
	})
	wire.LayoutVersion.Handle(&m.clients, func(ctx context.Context, _ rpc.Header, _ *rpc.Empty) (*wire.Observed, error) {
		version, err := m.latestVersion(ctx)
		return &wire.Observed{Version: version}, err
	})
	forward(m, wire.Split, controller.Split, func(req *wire.Boundary) *txn.Version { return &req.Seen })
	forward(m, wire.Merge, controller.Merge, func(req *wire.Boundary) *txn.Version { return &req.Seen })
	forward(m, wire.Move, controller.Move, func(req *wire.MoveRequest) *txn.Version { return &req.Seen })
	forward(m, wire.Drain, controller.Drain, func(req *wire.DrainRequest) *txn.Version { return &req.Seen })
}

// latestVersion asks the steward for the version of the topology.
func (m *member) latestVersion(ctx context.Context) (txn.Version, error) {
	observed, err := controller.Version.Call(ctx, m.router.To(m.topology().Catalog.ID), &rpc.Empty{})
	if errors.Is(err, txn.Invalid) { // its build does not know the method
		return m.topology().Version, nil
	} else if err != nil {
		return 0, err
	}
	return observed.Version, nil
}

// forward serves a client's method at the steward. If the client does not say what
// it saw, the request carries what this node sees. The nodes that are up know of
// the change by the time that the client does.
func forward[Q any](m *member, from rpc.Method[Q, rpc.Empty], to rpc.Method[Q, controller.Outcome], seenBy func(*Q) *txn.Version) {
	from.Handle(&m.clients, func(ctx context.Context, _ rpc.Header, req *Q) (*rpc.Empty, error) {
		if seen := seenBy(req); *seen == 0 {
			version, err := m.latestVersion(ctx)
			if err != nil {
				return nil, err
			}
			*seen = version
		}
		outcome, err := to.Call(ctx, m.router.To(m.topology().Catalog.ID), req)
		if err == nil {
			err = m.adopt(outcome.Topology)
			m.announce(m.topology())
		}
		return nil, err
	})
}
