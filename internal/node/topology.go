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

const (
	// announceTimeout bounds telling a node of a new topology. A node that misses
	// the announcement learns of the topology from its pings.
	announceTimeout = time.Second
	// rediscoverPeriod is how often a member looks for the nodes that do not answer.
	rediscoverPeriod = 2 * time.Second
)

func (m *member) topology() *catalog.Topology { return m.directory.Topology() }

// toCatalog returns a caller for the catalog's leader, where the controller runs.
func (m *member) toCatalog() rpc.Caller { return m.router.To(m.topology().Catalog.ID) }

// groupsAndChildren lists the groups of t, and those that its splits are making.
func groupsAndChildren(t *catalog.Topology) []*catalog.Group {
	groups := slices.Collect(t.Groups())
	for _, unborn := range t.Unborn() {
		groups = append(groups, &unborn.Group)
	}
	return groups
}

// updateRoutes makes calls and pings follow a new topology.
func (m *member) updateRoutes(t *catalog.Topology) {
	addresses := make(map[txn.NodeID]string)
	for _, node := range t.Nodes {
		addresses[node.ID] = node.Address
	}
	routes := make(map[txn.GroupID]rpc.Route)
	for _, g := range groupsAndChildren(t) {
		// The preferred node is tried first, since it usually leads.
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

// serveRoutes tells a client where its requests take the fewest hops.
func (m *member) serveRoutes(context.Context, rpc.Header, *rpc.Empty) (*wire.RoutesReply, error) {
	t := m.topology()
	leaders := m.monitor.Leaders()
	reply := &wire.RoutesReply{}
	for _, s := range t.Shards {
		reply.Shards = append(reply.Shards, wire.Route{Start: s.Keys.Start, Leader: leaders[s.ID]})
	}
	for _, g := range t.Coordinators {
		reply.Coordinators = append(reply.Coordinators, leaders[g.ID])
	}
	for _, n := range t.Nodes {
		if report, up := m.monitor.Of(n.ID); up && n.State == catalog.Active {
			reply.Nodes = append(reply.Nodes, wire.Endpoint{Node: n.ID, Address: report.Address})
		}
	}
	return reply, nil
}

// publish spreads a topology from the catalog's leader, on this node, to every node.
func (m *member) publish(t *catalog.Topology) {
	m.directory.Adopt(t)
	m.tasks.Go(func() { m.announce(t) })
}

// announce sends t to the other nodes that are up.
func (m *member) announce(t *catalog.Topology) {
	ctx, cancel := context.WithTimeout(m.tasks.Context(), announceTimeout)
	defer cancel()
	req := &topologyMessage{Topology: t.Encode()}
	_ = m.tasks.Each(len(t.Nodes), func(i int) error {
		node := t.Nodes[i].ID
		if _, up := m.monitor.Of(node); !up || node == m.self {
			return nil
		}
		_, err := announceMethod.Call(ctx, m.peers.To(node, 0), req)
		return err
	})
}

func (m *member) serveAnnounce(_ context.Context, _ rpc.Header, req *topologyMessage) (*rpc.Empty, error) {
	return nil, m.adopt(req.Topology)
}

func (m *member) adopt(encoded []byte) error {
	t, err := catalog.Decode(encoded)
	if err != nil {
		return err
	}
	m.directory.Adopt(t)
	return nil
}

// rediscover probes --join while some node is silent. That finds the nodes that have
// changed address, or the cluster itself if every node that this one knew was replaced.
func (m *member) rediscover() {
	silent := func(n catalog.Node) bool { return m.monitor.Silence(n.ID) > 0 }
	if !slices.ContainsFunc(m.topology().Nodes, silent) {
		return
	}
	for _, p := range m.node.probeJoinList(m.tasks.Context()) {
		if !p.isMemberOf(m.cluster) {
			continue
		}
		m.directory.Adopt(p.topology)
		if node := m.topology().Find(p.node.Incarnation); node != nil {
			m.peers.Locate(node.ID, p.node.Address)
		}
	}
}

func (m *member) serveLayoutVersion(ctx context.Context, _ rpc.Header, _ *rpc.Empty) (*wire.Observed, error) {
	version, err := m.latestVersion(ctx)
	return &wire.Observed{Version: version}, err
}

// latestVersion asks the controller for the version of the topology.
func (m *member) latestVersion(ctx context.Context) (txn.Version, error) {
	observed, err := controller.Version.Call(ctx, m.toCatalog(), &rpc.Empty{})
	if errors.Is(err, txn.Invalid) {
		// The controller runs an older build, which does not know the method.
		return m.topology().Version, nil
	}
	if err != nil {
		return 0, err
	}
	return observed.Version, nil
}

// forwardToController serves a client's request for a change of layout. seenField
// points at the version of the topology that the client saw. If the client does not
// say, the request gets the latest. The nodes that are up know of the change by the
// time that the client does.
func forwardToController[Q any](m *member, from rpc.Method[Q, rpc.Empty], to rpc.Method[Q, controller.Outcome], seenField func(*Q) *txn.Version) {
	from.Handle(&m.clients, func(ctx context.Context, _ rpc.Header, req *Q) (*rpc.Empty, error) {
		if seen := seenField(req); *seen == 0 {
			version, err := m.latestVersion(ctx)
			if err != nil {
				return nil, err
			}
			*seen = version
		}
		outcome, err := to.Call(ctx, m.toCatalog(), req)
		if err != nil {
			return nil, err
		}
		if err := m.adopt(outcome.Topology); err != nil {
			return nil, err
		}
		m.announce(m.topology())
		return nil, nil
	})
}
