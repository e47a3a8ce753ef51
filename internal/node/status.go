package node

import (
	"context"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

const describeTime = 500 * time.Millisecond

// joinTime is how long a new node may take to answer before it counts as down.
const joinTime = 30 * time.Second

func (m *member) handleStatus() {
	describeMethod.Handle(&m.peers.Mux, m.describe)
	wire.Status.Handle(&m.clients, func(ctx context.Context, _ rpc.Header, _ *rpc.Empty) (*wire.StatusReply, error) {
		return m.status(ctx), nil
	})
	wire.Routes.Handle(&m.clients, m.routes)
	wire.Check.Handle(&m.clients, m.check)
	m.handleListing()
}

func (m *member) describe(context.Context, rpc.Header, *rpc.Empty) (*description, error) {
	d := &description{Open: m.gateway.Open(), Counters: wire.Counters{
		Entries: m.host.Entries(), Syncs: m.node.dir.Syncs(), Calls: m.peers.Calls(), Refused: m.gateway.Refused(),
		Quarantines: m.host.Quarantines(),
	}}
	d.Differing, d.Quarantined = m.comparer.differences(), m.host.Quarantined()
	for group, term := range m.host.Leading() {
		load, isShard := m.shards.Load(group)
		if !isShard {
			load, _ = m.coordinators.Load(group)
		}
		d.Leads = append(d.Leads, leadState{Group: group, Term: term, Load: load, Stats: m.shards.Stats(group), Copied: m.host.Copied(group)})
	}
	return d, nil
}

func (m *member) routes(context.Context, rpc.Header, *rpc.Empty) (*wire.RoutesReply, error) {
	t, leaders, reply := m.topology(), m.monitor.Leaders(), &wire.RoutesReply{}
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

// claim is the word of the node that leads a group in the latest term.
type claim struct {
	leadState
	node txn.NodeID
}

// canvass asks every node what it leads. Those that do not answer stay nil.
func (m *member) canvass(ctx context.Context, t *catalog.Topology) ([]*description, map[txn.GroupID]claim) {
	ctx, cancel := context.WithTimeout(ctx, describeTime)
	defer cancel()
	descriptions, claims := make([]*description, len(t.Nodes)), make(map[txn.GroupID]claim)
	_ = m.tasks.Each(len(t.Nodes), func(i int) (err error) {
		descriptions[i], err = describeMethod.Call(ctx, m.peers.To(t.Nodes[i].ID, 0), &rpc.Empty{})
		return err
	})
	for i, d := range descriptions {
		if d == nil {
			continue
		}
		for _, l := range d.Leads {
			if l.Term > claims[l.Group].Term {
				claims[l.Group] = claim{l, t.Nodes[i].ID}
			}
		}
	}
	return descriptions, claims
}

func (m *member) weigh(ctx context.Context) map[txn.GroupID]shard.Stats {
	_, claims := m.canvass(ctx, m.topology())
	weights := make(map[txn.GroupID]shard.Stats, len(claims))
	for group, c := range claims {
		weights[group] = c.Stats
	}
	return weights
}

// status needs no majority, since that is when it is wanted most.
func (m *member) status(ctx context.Context) *wire.StatusReply {
	t := m.topology()
	descriptions, claims := m.canvass(ctx, t)
	reply := &wire.StatusReply{Cluster: t.Cluster, Version: t.Version, Replicas: t.Replicas, DeadAfter: m.node.config.Balance.DeadAfter}
	differing, quarantined := make(map[txn.GroupID]bool), make(map[txn.GroupID][]txn.NodeID)
	reply.TimeAhead = m.monitor.TimeAhead()
	for i, node := range t.Nodes {
		report, _ := m.monitor.Of(node.ID)
		s := wire.NodeStatus{ID: node.ID, Address: node.Address, Zone: node.Zone, State: string(node.State), Silent: m.monitor.Silence(node.ID)}
		if d := descriptions[i]; d != nil {
			s.Live, s.Silent, s.DiskLow, s.Open, s.Counters = true, 0, report.DiskLow, d.Open, d.Counters
			for _, group := range slices.Concat(d.Differing, d.Quarantined) {
				differing[group] = true
			}
			for _, group := range d.Quarantined {
				quarantined[group] = append(quarantined[group], node.ID)
			}
		}
		s.Joining = node.Joining && !s.Live && s.Silent < joinTime
		s.ClockSkew = m.monitor.ClockSkew(node.ID)
		reply.Nodes = append(reply.Nodes, s)
	}
	describe := func(g catalog.Group) wire.GroupStatus {
		c := claims[g.ID]
		return wire.GroupStatus{
			ID: g.ID, Name: g.Name, Preferred: g.Preferred, Replicas: txn.SortedNodesOf(g.Members), Target: txn.SortedNodesOf(g.Target),
			Leader: c.node, Term: c.Term, Load: c.Load, Bytes: c.Stats.Bytes, Copied: c.Copied,
			Differs: differing[g.ID], Quarantined: quarantined[g.ID],
		}
	}
	reply.Catalog = describe(t.Catalog)
	for _, g := range t.Coordinators {
		reply.Coordinators = append(reply.Coordinators, describe(g))
	}
	for i, s := range t.Shards {
		g := describe(s.Group)
		g.Range, g.Pinned = s.Keys, s.Pinned
		if change := t.ChangeOf(i); change != nil {
			g.Phase = string(change.Phase)
		}
		reply.Shards = append(reply.Shards, g)
	}
	for _, s := range t.Retired {
		reply.Retired = append(reply.Retired, describe(s.Group))
	}
	return reply
}

// awaitLeaders returns when every group serves and, if that comes soon, from
// its preferred node: a later move would abort the first transactions.
func (m *member) awaitLeaders(ctx context.Context) error {
	for start := time.Now(); ; {
		s := m.status(ctx)
		led, spread := true, true
		for _, g := range slices.Concat(s.Shards, s.Coordinators, []wire.GroupStatus{s.Catalog}) {
			led, spread = led && g.Leader != 0, spread && g.Leader == g.Preferred
		}
		if spread || led && time.Since(start) > spreadTime {
			if _, err := m.stamper.Next(ctx); err == nil {
				return nil
			}
		}
		if m.tasks.Context().Err() != nil || !tasks.Sleep(ctx, 10*time.Millisecond) {
			return txn.Internal.Errorf("the cluster was founded, but does not serve yet; check the status")
		}
	}
}
