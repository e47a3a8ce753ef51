package node

import (
	"cmp"
	"context"
	"time"

	"github.com/kvd-db/kvd/internal/node/metrics"
	"github.com/kvd-db/kvd/internal/node/web"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// This file gives the HTTP port its readiness check, its dashboard and its metrics.

// readyTimeout fits within the one second that health checkers commonly allow.
const readyTimeout = 800 * time.Millisecond

// ready asks for a timestamp, which takes a leader that a majority confirms.
func (n *Node) ready(ctx context.Context) error {
	return n.withMember(func(m *member) error {
		if m.gateway.Draining() || !m.host.Fit() {
			return txn.Unavailable.Errorf("the node is stopping, or its disk has stalled")
		}
		ctx, cancel := context.WithTimeout(ctx, readyTimeout)
		defer cancel()
		_, err := m.oracle.Next(ctx)
		return err
	})
}

// overview gathers the dashboard's data from the nodes that answer. Like the status,
// it needs no majority.
func (n *Node) overview(ctx context.Context) (*web.Overview, error) {
	o := &web.Overview{}
	err := n.withMember(func(m *member) error {
		// The two parts run in parallel, because each may wait for a silent node.
		return m.tasks.Each(2, func(part int) error {
			if part == 0 {
				o.Transactions = m.listTransactions(ctx)
			} else {
				o.Status = m.status(ctx)
				o.Activity = m.gatherActivity(ctx, o.Status.Nodes)
			}
			return nil
		})
	})
	return o, err
}

// gatherActivity returns the activity of each live node that answers.
func (m *member) gatherActivity(ctx context.Context, nodes []wire.NodeStatus) map[txn.NodeID]*metrics.Activity {
	ctx, cancel := context.WithTimeout(ctx, describeTimeout)
	defer cancel()
	answers := make([]*metrics.Activity, len(nodes))
	_ = m.tasks.Each(len(nodes), func(i int) (err error) {
		if nodes[i].Live {
			answers[i], err = activityMethod.Call(ctx, m.peers.To(nodes[i].ID, 0), &rpc.Empty{})
		}
		return err
	})
	activity := make(map[txn.NodeID]*metrics.Activity)
	for i, answer := range answers {
		if answer != nil {
			activity[nodes[i].ID] = answer
		}
	}
	return activity
}

func (m *member) serveActivity(context.Context, rpc.Header, *rpc.Empty) (*metrics.Activity, error) {
	return m.node.recorder.Activity()
}

// readMetrics takes the reading for one scrape.
func (n *Node) readMetrics() metrics.Reading {
	var r metrics.Reading
	if free, total, err := n.dir.Space(); err == nil {
		r.DiskFree, r.DiskTotal = free, total
	}
	if n.certs != nil {
		r.CertificateExpiry = n.certs.Expiry()
		r.CertificateRefused = n.certs.Refused()
	}
	// A node that is not serving as a member has nothing to add.
	_ = n.withMember(func(m *member) error {
		m.readMetrics(&r)
		return nil
	})
	return r
}

func (m *member) readMetrics(r *metrics.Reading) {
	r.Status = m.status(m.tasks.Context())
	r.Self = m.self
	r.Elections = m.host.Elections()
	r.DataBytes = m.engines.Data.Metrics().DiskSpaceUsage()
	r.LogBytes = m.engines.LogBytes()
	r.Lag = make(map[txn.NodeID]uint64)
	for node, entries := range m.host.Lag() {
		r.Lag[node] = uint64(entries)
	}

	var shards []txn.GroupID
	for _, s := range r.Status.Shards {
		shards = append(shards, s.ID)
	}
	now := m.approximateNow()
	withAge := func(b shard.Backlog) metrics.Backlog {
		oldest := cmp.Or(b.Oldest, now) // An empty backlog has no age.
		return metrics.Backlog{Count: b.Count, OldestAge: age(oldest, now)}
	}
	inDoubt, external := m.shards.Backlogs(shards)
	r.InDoubt = withAge(inDoubt)
	r.External = withAge(external)
	r.LongestLockWait = m.shards.LongestLockWait(shards)
}
