package node

import (
	"context"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// A status holds only what the nodes have observed. Package health draws the
// conclusions from it.

const (
	describeTimeout = 500 * time.Millisecond
	// joinTimeout is how long a new node may take to answer before it counts as down.
	joinTimeout = 30 * time.Second
)

func (m *member) serveStatus(ctx context.Context, _ rpc.Header, _ *rpc.Empty) (*wire.StatusReply, error) {
	return m.status(ctx), nil
}

// status needs no majority, because it is wanted most when there is none.
func (m *member) status(ctx context.Context) *wire.StatusReply {
	t := m.topology()
	all := m.gatherDescriptions(ctx, t)
	reply := &wire.StatusReply{
		Cluster:   t.Cluster,
		Version:   t.Version,
		Replicas:  t.Replicas,
		DeadAfter: m.node.config.Balance.DeadAfter,
		TimeAhead: m.monitor.TimeAhead(),
		Catalog:   all.groupStatus(t.Catalog),
	}
	for i, node := range t.Nodes {
		reply.Nodes = append(reply.Nodes, m.nodeStatus(node, all.nodes[i]))
	}
	for _, g := range t.Coordinators {
		reply.Coordinators = append(reply.Coordinators, all.groupStatus(g))
	}
	for i, s := range t.Shards {
		g := all.groupStatus(s.Group)
		g.Range = s.Keys
		g.Pinned = s.Pinned
		if change := t.ChangeOf(i); change != nil {
			g.Phase = string(change.Phase)
		}
		reply.Shards = append(reply.Shards, g)
	}
	for _, s := range t.Retired {
		reply.Retired = append(reply.Retired, all.groupStatus(s.Group))
	}
	return reply
}

// nodeStatus describes a node. d is nil if the node did not answer.
func (m *member) nodeStatus(node catalog.Node, d *description) wire.NodeStatus {
	s := wire.NodeStatus{ID: node.ID, Address: node.Address, Zone: node.Zone, State: string(node.State), ClockSkew: m.monitor.ClockSkew(node.ID)}
	if d == nil {
		s.Silent = m.monitor.Silence(node.ID)
		s.Joining = node.Joining && s.Silent < joinTimeout
		return s
	}
	report, _ := m.monitor.Of(node.ID)
	s.Live = true
	s.DiskLow = report.DiskLow
	s.Open = d.Open
	s.Counters = d.Counters
	return s
}

// gatherStats returns the stats of each group that has a leader.
func (m *member) gatherStats(ctx context.Context) map[txn.GroupID]shard.Stats {
	leaders := m.gatherDescriptions(ctx, m.topology()).leaders
	stats := make(map[txn.GroupID]shard.Stats, len(leaders))
	for group, leader := range leaders {
		stats[group] = leader.Stats
	}
	return stats
}

// descriptions is what the nodes say of themselves and of their groups.
type descriptions struct {
	// nodes is in the order of the topology's nodes, with nil for each that did not answer.
	nodes []*description
	// leaders holds, for each group, the node that leads it in the latest term.
	leaders     map[txn.GroupID]groupLeader
	differing   map[txn.GroupID]bool
	quarantined map[txn.GroupID][]txn.NodeID
}

type groupLeader struct {
	leadState
	node txn.NodeID
}

func (m *member) gatherDescriptions(ctx context.Context, t *catalog.Topology) *descriptions {
	ctx, cancel := context.WithTimeout(ctx, describeTimeout)
	defer cancel()
	all := &descriptions{
		nodes:       make([]*description, len(t.Nodes)),
		leaders:     make(map[txn.GroupID]groupLeader),
		differing:   make(map[txn.GroupID]bool),
		quarantined: make(map[txn.GroupID][]txn.NodeID),
	}
	_ = m.tasks.Each(len(t.Nodes), func(i int) (err error) {
		all.nodes[i], err = describeMethod.Call(ctx, m.peers.To(t.Nodes[i].ID, 0), &rpc.Empty{})
		return err
	})
	for i, d := range all.nodes {
		if d != nil {
			all.addGroups(t.Nodes[i].ID, d)
		}
	}
	return all
}

func (all *descriptions) addGroups(node txn.NodeID, d *description) {
	for _, lead := range d.Leads {
		if lead.Term > all.leaders[lead.Group].Term {
			all.leaders[lead.Group] = groupLeader{lead, node}
		}
	}
	for _, group := range slices.Concat(d.Differing, d.Quarantined) {
		all.differing[group] = true
	}
	for _, group := range d.Quarantined {
		all.quarantined[group] = append(all.quarantined[group], node)
	}
}

func (all *descriptions) groupStatus(g catalog.Group) wire.GroupStatus {
	leader := all.leaders[g.ID]
	return wire.GroupStatus{
		ID:          g.ID,
		Name:        g.Name,
		Preferred:   g.Preferred,
		Replicas:    txn.SortedNodesOf(g.Members),
		Target:      txn.SortedNodesOf(g.Target),
		Leader:      leader.node,
		Term:        leader.Term,
		Load:        leader.Load,
		Bytes:       leader.Stats.Bytes,
		Copied:      leader.Copied,
		Differs:     all.differing[g.ID],
		Quarantined: all.quarantined[g.ID],
	}
}

// serveDescribe returns this node's share of the status.
func (m *member) serveDescribe(context.Context, rpc.Header, *rpc.Empty) (*description, error) {
	d := &description{
		Open: m.gateway.Open(),
		Counters: wire.Counters{
			Entries:     m.host.Entries(),
			Syncs:       m.node.dir.Syncs(),
			Calls:       m.peers.Calls(),
			Refused:     m.gateway.Refused(),
			Quarantines: m.host.Quarantines(),
		},
		Differing:   m.comparer.differences(),
		Quarantined: m.host.Quarantined(),
	}
	for group, term := range m.host.Leading() {
		load, isShard := m.shards.Load(group)
		if !isShard {
			load, _ = m.coordinators.Load(group)
		}
		d.Leads = append(d.Leads, leadState{Group: group, Term: term, Load: load, Stats: m.shards.Stats(group), Copied: m.host.Copied(group)})
	}
	return d, nil
}
