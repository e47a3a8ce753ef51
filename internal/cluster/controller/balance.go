package controller

import (
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/balancer"
	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// balance records the balancer's steps, and what the nodes say of themselves.
func (c *controller) balance() {
	var splits []balancer.Step
	// The edit fails only when the Lead ends.
	_ = c.editor.Edit(func(next *catalog.Topology) (changed bool, _ error) {
		view := c.view(c.editor.Topology())
		changed = c.updateNodes(next)
		for _, step := range balancer.Plan(view) {
			if step.Kind == balancer.SplitBySize || step.Kind == balancer.SplitByLoad {
				splits = append(splits, step)
				continue
			}
			c.Logger.Info("balancing", "step", string(step.Kind), "group", step.Group, "nodes", step.Nodes)
			step.Apply(next, view)
			changed = true
		}
		return changed, nil
	})
	// A split has to ask its shard for a key, which must not hold up other edits.
	for _, step := range splits {
		c.startWorker(step.Group, func() { c.trySplit(step) })
	}
}

// updateNodes records the address and zone of each node that answers, and that the node
// has finished joining.
func (c *controller) updateNodes(next *catalog.Topology) (changed bool) {
	for i := range next.Nodes {
		n := &next.Nodes[i]
		report, up := c.Monitor.Of(n.ID)
		upToDate := !n.Joining && n.Address == report.Address && n.Zone == report.Zone
		if !up || upToDate {
			continue
		}
		n.Address = report.Address
		n.Zone = report.Zone
		n.Joining = false
		changed = true
	}
	return changed
}

// trySplit begins a split for the balancer. If that fails, the shard is not tried
// again for a while.
func (c *controller) trySplit(step balancer.Step) {
	if err := c.beginSplitInMiddle(step); err == nil {
		c.Logger.Info("balancing", "step", string(step.Kind), "group", step.Group)
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if m := c.measurements[step.Group]; m != nil {
		m.delaySplit(time.Now(), c.Settings)
	}
}

// beginSplitInMiddle asks a shard where its middle is, and records a split there.
func (c *controller) beginSplitInMiddle(step balancer.Step) error {
	middle, err := shard.Middle.Call(c.ctx, c.Router.To(step.Group), &shard.MiddleRequest{ByLoad: step.Kind == balancer.SplitByLoad})
	if err != nil {
		return err
	}
	return c.editor.Edit(func(next *catalog.Topology) (changed bool, _ error) {
		i := next.ShardIndex(step.Group)
		if i < 0 || next.Busy(i) {
			return false, nil
		}
		return true, next.BeginSplit(i, middle.Key, false)
	})
}

// view returns what the balancer needs to know of t.
func (c *controller) view(t *catalog.Topology) balancer.View {
	v := balancer.View{
		Settings: c.Settings,
		Topology: t,
		Leaders:  c.Monitor.Leaders(),
		Nodes:    make(map[txn.NodeID]balancer.NodeView),
		Shards:   make(map[txn.GroupID]balancer.ShardView),
	}
	for _, n := range t.Nodes {
		report, _ := c.Monitor.Of(n.ID)
		v.Nodes[n.ID] = balancer.NodeView{Silent: c.Monitor.Silence(n.ID), DiskLow: report.DiskLow}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, s := range slices.Concat(t.Shards, t.Retired) {
		if m := c.measurements[s.ID]; m != nil && m.generation == s.Generation {
			m.Indivisible = time.Now().Before(m.noSplitUntil)
			v.Shards[s.ID] = m.ShardView
		}
	}
	return v
}

// measurement is what is known of a shard's size and load, within one generation.
type measurement struct {
	balancer.ShardView
	generation txn.Version
	// keys is the shard's count of keys served, as it was read at measuredAt.
	keys       uint64
	measuredAt time.Time
	// noSplitUntil spaces out the attempts at a split that fails.
	noSplitUntil time.Time
}

func measurePeriod(settings balancer.Settings) time.Duration {
	return min(max(settings.Sustain/10, 100*time.Millisecond), 3*time.Second)
}

// measure updates the measurement of every shard, and forgets the shards that are gone.
func (c *controller) measure() {
	// The topology is read first, so that no stats are taken for those of a later generation.
	t := c.editor.Topology()
	stats := c.Stats(c.ctx)
	now := time.Now()

	c.mu.Lock()
	defer c.mu.Unlock()
	previous := c.measurements
	c.measurements = make(map[txn.GroupID]*measurement, len(previous))
	for _, s := range slices.Concat(t.Shards, t.Retired) {
		m := previous[s.ID]
		if m == nil || m.generation != s.Generation {
			m = &measurement{generation: s.Generation}
			// A split that is given up also starts a new generation.
			if c.givenUp[s.ID] != nil {
				m.delaySplit(now, c.Settings)
			}
		}
		if latest, hasLeader := stats[s.ID]; hasLeader {
			m.update(latest, now, c.Settings)
		}
		c.measurements[s.ID] = m
	}
	for id := range c.givenUp {
		if c.measurements[id] == nil {
			delete(c.givenUp, id)
		}
	}
}

func (m *measurement) delaySplit(now time.Time, settings balancer.Settings) {
	m.noSplitUntil = now.Add(2 * settings.Sustain)
}

func (m *measurement) update(stats shard.Stats, now time.Time, settings balancer.Settings) {
	elapsed := now.Sub(m.measuredAt)
	// A count that has fallen gives no rate. It starts again with each Lead of the shard.
	if !m.measuredAt.IsZero() && elapsed > 0 && stats.Keys >= m.keys {
		m.ObserveRate(float64(stats.Keys-m.keys)/elapsed.Seconds(), elapsed, settings)
	}
	m.Bytes = stats.Bytes
	m.Spent = stats.Spent
	m.keys = stats.Keys
	m.measuredAt = now
}
