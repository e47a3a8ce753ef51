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

// surveyTimeout bounds the wait for a node that has only just given its status.
const surveyTimeout = 2 * time.Second

func (m *member) serveTransactions(ctx context.Context, _ rpc.Header, _ *rpc.Empty) (*wire.TransactionsReply, error) {
	return m.listTransactions(ctx), nil
}

// listTransactions merges the shares of the nodes that answer. Like the status, it
// needs no majority.
func (m *member) listTransactions(ctx context.Context) *wire.TransactionsReply {
	status := m.status(ctx)
	ctx, cancel := context.WithTimeout(ctx, surveyTimeout)
	defer cancel()
	shares := make([]*wire.TransactionsReply, len(status.Nodes))
	_ = m.tasks.Each(len(shares), func(i int) (err error) {
		if n := status.Nodes[i]; n.Live {
			req := &wire.SurveyRequest{Shards: groupsToSurvey(n.ID, status.Shards), Coordinators: groupsToSurvey(n.ID, status.Coordinators)}
			shares[i], err = surveyMethod.Call(ctx, m.peers.To(n.ID, 0), req)
		}
		return err
	})
	list := &wire.TransactionsReply{}
	for i, share := range shares {
		if share == nil {
			list.Silent = append(list.Silent, status.Nodes[i].ID)
		} else {
			list.Merge(*share)
		}
	}
	m.annotate(list, status)
	return list
}

// groupsToSurvey picks the groups to ask a node about: those that it leads, and those
// that it has a replica of while nobody leads.
func groupsToSurvey(node txn.NodeID, groups []wire.GroupStatus) (picked []txn.GroupID) {
	for _, g := range groups {
		if g.Leader == node || g.Leader == 0 && slices.Contains(g.Replicas, node) {
			picked = append(picked, g.ID)
		}
	}
	return picked
}

// serveSurvey lists the transactions in some of this node's replicas, and in its gateway.
func (m *member) serveSurvey(_ context.Context, _ rpc.Header, req *wire.SurveyRequest) (*wire.TransactionsReply, error) {
	list := &wire.TransactionsReply{}
	for _, group := range req.Shards {
		part, err := m.shards.List(group)
		if err != nil {
			return nil, err
		}
		list.Merge(part)
	}
	for _, group := range req.Coordinators {
		part, err := m.coordinators.List(group)
		if err != nil {
			return nil, err
		}
		list.Merge(part)
	}
	list.Merge(m.gateway.List())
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
	now := m.approximateNow()
	for i := range list.Transactions {
		t := &list.Transactions[i]
		t.Age = age(t.ID.Birth(), now)
		for k, h := range t.Holdings {
			t.Holdings[k].Name = names[h.Shard]
		}
	}
}

// approximateNow returns the cluster's time or, if the node has not heard that from a
// majority, its own clock. It is good only for showing ages.
func (m *member) approximateNow() txn.Timestamp {
	return cmp.Or(m.monitor.Now(), txn.Timestamp(time.Now().UnixNano()))
}

func age(birth, now txn.Timestamp) time.Duration { return time.Duration(max(now-birth, 0)) }
