package node

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

var surveyMethod = rpc.NewMethod[wire.SurveyRequest, wire.TransactionsReply](42)

// surveyTime bounds the wait for a node that has only just given its status.
const surveyTime = 2 * time.Second

func (m *member) handleListing() {
	surveyMethod.Handle(&m.peers.Mux, m.survey)
	wire.Transactions.Handle(&m.clients, m.listTransactions)
}

func (m *member) survey(_ context.Context, _ rpc.Header, req *wire.SurveyRequest) (*wire.TransactionsReply, error) {
	list := &wire.TransactionsReply{}
	for i, group := range slices.Concat(req.Shards, req.Coordinators) {
		read := m.shards.List
		if i >= len(req.Shards) {
			read = m.coordinators.List
		}
		part, err := read(group)
		if err != nil {
			return nil, err
		}
		list.Merge(part)
	}
	list.Merge(m.gateway.List())
	return list, nil
}

// askedOf picks the groups that a node speaks for: those that it leads, and
// those that it has a replica of while nobody leads.
func askedOf(node txn.NodeID, groups []wire.GroupStatus) (asked []txn.GroupID) {
	for _, g := range groups {
		if g.Leader == node || g.Leader == 0 && slices.Contains(g.Replicas, node) {
			asked = append(asked, g.ID)
		}
	}
	return asked
}

// listTransactions joins the shares of the nodes that answer. Like status, it
// needs no majority.
func (m *member) listTransactions(ctx context.Context, _ rpc.Header, _ *rpc.Empty) (*wire.TransactionsReply, error) {
	status := m.status(ctx)
	ctx, cancel := context.WithTimeout(ctx, surveyTime)
	defer cancel()
	parts := make([]*wire.TransactionsReply, len(status.Nodes))
	_ = m.tasks.Each(len(parts), func(i int) (err error) {
		if n := status.Nodes[i]; n.Live {
			req := &wire.SurveyRequest{Shards: askedOf(n.ID, status.Shards), Coordinators: askedOf(n.ID, status.Coordinators)}
			parts[i], err = surveyMethod.Call(ctx, m.peers.To(n.ID, 0), req)
		}
		return err
	})
	list := &wire.TransactionsReply{}
	for i, part := range parts {
		if part == nil {
			list.Silent = append(list.Silent, status.Nodes[i].ID)
		} else {
			list.Merge(*part)
		}
	}
	m.annotate(list, status)
	return list, nil
}

// annotate adds the ages, and the names of the groups.
func (m *member) annotate(list *wire.TransactionsReply, status *wire.StatusReply) {
	names := make(map[txn.GroupID]string)
	for g := range m.topology().Groups() {
		names[g.ID] = g.Name
	}
	for _, g := range slices.Concat(status.Shards, status.Coordinators) {
		if g.Leader == 0 {
			list.Leaderless = append(list.Leaderless, names[g.ID])
		}
	}
	// A node that has not heard from a majority has only its own clock.
	now := cmp.Or(m.monitor.Now(), txn.Timestamp(time.Now().UnixNano()))
	for i := range list.Transactions {
		t := &list.Transactions[i]
		t.Age = time.Duration(max(now-t.ID.Birth(), 0))
		for k, h := range t.Holdings {
			t.Holdings[k].Name = names[h.Shard]
		}
	}
}
