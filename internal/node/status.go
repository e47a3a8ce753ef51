package node

import (
	"context"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/catalog"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

const describeTime = 500 * time.Millisecond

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
	}}
	for group, term := range m.host.Leading() {
		load, isShard := m.shards.Load(group)
		if !isShard {
			load, _ = m.coordinators.Load(group)
		}
		d.Leads = append(d.Leads, leadState{Group: group, Term: term, Load: load})
	}
	return d, nil
}

func (m *member) routes(context.Context, rpc.Header, *rpc.Empty) (*wire.RoutesReply, error) {
	leaders, reply := m.monitor.Leaders(), &wire.RoutesReply{}
	for _, s := range m.topology.Shards {
		reply.Shards = append(reply.Shards, wire.Route{Start: s.Start, Leader: leaders[s.ID]})
	}
	for _, g := range m.topology.Coordinators {
		reply.Coordinators = append(reply.Coordinators, leaders[g.ID])
	}
	return reply, nil
}

// status asks every node what it leads. It needs no majority, since that is
// when it is wanted most.
func (m *member) status(ctx context.Context) *wire.StatusReply {
	ctx, cancel := context.WithTimeout(ctx, describeTime)
	defer cancel()
	t := m.topology
	descriptions := make([]*description, len(t.Nodes))
	_ = m.tasks.Each(len(t.Nodes), func(i int) (err error) {
		descriptions[i], err = describeMethod.Call(ctx, m.peers.To(t.Nodes[i].ID, 0), &rpc.Empty{})
		return err
	})
	reply := &wire.StatusReply{Cluster: t.Cluster}
	for i, node := range t.Nodes {
		report, _ := m.monitor.Of(node.ID)
		s := wire.NodeStatus{ID: node.ID, Address: node.Address}
		if d := descriptions[i]; d != nil {
			s.Live, s.DiskLow, s.Open, s.Counters = true, report.DiskLow, d.Open, d.Counters
		}
		reply.Nodes = append(reply.Nodes, s)
	}
	describe := func(g catalog.Group) wire.GroupStatus {
		s := wire.GroupStatus{ID: g.ID, Replicas: slices.Sorted(slices.Values(g.Members))}
		for i, d := range descriptions {
			if d == nil {
				continue
			}
			for _, l := range d.Leads {
				if l.Group == g.ID && l.Term > s.Term {
					s.Leader, s.Load, s.Term = t.Nodes[i].ID, l.Load, l.Term
				}
			}
		}
		return s
	}
	reply.Catalog = describe(t.Catalog)
	for _, g := range t.Coordinators {
		reply.Coordinators = append(reply.Coordinators, describe(g))
	}
	for i, s := range t.Shards {
		reply.Shards = append(reply.Shards, describe(s.Group))
		reply.Shards[i].Range = t.Range(catalog.ShardIndex(i))
	}
	return reply
}

// awaitLeaders returns when every group serves and, if that comes soon, from
// its preferred node: a later move would abort the first transactions.
func (m *member) awaitLeaders(ctx context.Context) error {
	groups := m.topology.Groups()
	for start := time.Now(); ; {
		s := m.status(ctx)
		led, spread := true, true
		for i, g := range slices.Concat(s.Shards, s.Coordinators, []wire.GroupStatus{s.Catalog}) {
			led, spread = led && g.Leader != 0, spread && g.Leader == groups[i].Members[0]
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

// check has the replicas of each group hash their state at one log index.
func (m *member) check(ctx context.Context, _ rpc.Header, _ *rpc.Empty) (*wire.CheckReply, error) {
	groups := m.topology.Groups()
	reply := &wire.CheckReply{Groups: make([]wire.GroupCheck, len(groups))}
	return reply, m.tasks.Each(len(groups), func(i int) error {
		g := groups[i]
		index, failure := replica.Checkpoint(ctx, m.router.To(g.ID))
		replicas := make([]wire.ReplicaCheck, len(g.Members))
		reply.Groups[i] = wire.GroupCheck{ID: g.ID, Name: g.Name, Index: uint64(index), Replicas: replicas}
		members := slices.Sorted(slices.Values(g.Members))
		return m.tasks.Each(len(members), func(k int) error {
			r, err := &replicas[k], failure
			if r.Node = members[k]; err == nil {
				r.Hash, err = replica.Hash(ctx, m.peers.To(r.Node, g.ID), index)
			}
			if err != nil {
				r.Problem = txn.Detail(err)
			}
			return nil
		})
	})
}
