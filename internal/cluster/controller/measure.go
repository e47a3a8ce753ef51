package controller

import (
	"time"

	"github.com/kvd-db/kvd/internal/cluster/balancer"
	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// measure is what is known of a shard, within one generation.
type measure struct {
	balancer.ShardView
	generation txn.Version
	keys       uint64
	at         time.Time
	// restUntil spaces out the attempts at a split that fails.
	restUntil time.Time
}

func (s *steward) measure() {
	t := s.editor.Topology() // before the weights, so that none is taken for a later shape's
	weights, now := s.Stats(s.ctx), time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	known := s.measures
	s.measures = make(map[txn.GroupID]*measure, len(known))
	for _, shards := range [][]catalog.Shard{t.Shards, t.Retired} {
		for i := range shards {
			id := shards[i].ID
			m := known[id]
			if m == nil || m.generation != shards[i].Generation {
				m = &measure{generation: shards[i].Generation}
			}
			if weight, led := weights[id]; led {
				m.update(weight, now, s.Settings)
			}
			if s.refusals[id] != nil && known[id] != m {
				m.restUntil = now.Add(2 * s.Settings.Sustain)
			}
			s.measures[id] = m
		}
	}
	for id := range s.refusals {
		if s.measures[id] == nil {
			delete(s.refusals, id)
		}
	}
}

func (m *measure) update(w shard.Stats, now time.Time, settings balancer.Settings) {
	// The count starts again with each Lead.
	if elapsed := now.Sub(m.at); !m.at.IsZero() && w.Keys >= m.keys && elapsed > 0 {
		m.Rate = float64(w.Keys-m.keys) / elapsed.Seconds()
		if m.HotFor += elapsed; !settings.Hot(m.Rate) {
			m.HotFor = 0
		}
		if m.ColdFor += elapsed; !settings.Cold(m.Rate) {
			m.ColdFor = 0
		}
	}
	m.Bytes, m.Spent, m.keys, m.at = w.Bytes, w.Spent, w.Keys, now
}

func (s *steward) view(t *catalog.Topology) balancer.View {
	v := balancer.View{
		Settings: s.Settings, Topology: t, Leaders: s.Monitor.Leaders(),
		Nodes: make(map[txn.NodeID]balancer.NodeView), Shards: make(map[txn.GroupID]balancer.ShardView),
	}
	for _, n := range t.Nodes {
		report, _ := s.Monitor.Of(n.ID)
		v.Nodes[n.ID] = balancer.NodeView{Silent: s.Monitor.Silence(n.ID), DiskLow: report.DiskLow}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, shards := range [][]catalog.Shard{t.Shards, t.Retired} {
		for i := range shards {
			if m := s.measures[shards[i].ID]; m != nil && m.generation == shards[i].Generation {
				m.Indivisible = time.Now().Before(m.restUntil)
				v.Shards[shards[i].ID] = m.ShardView
			}
		}
	}
	return v
}

// halve asks a shard where to split, and records that split.
func (s *steward) halve(step balancer.Step) {
	reply, err := shard.Middle.Call(s.ctx, s.Router.To(step.Group), &shard.MiddleRequest{ByLoad: step.Kind == balancer.SplitByLoad})
	if err == nil {
		err = s.editor.Edit(func(next *catalog.Topology) error {
			i := next.ShardIndex(step.Group)
			if i < 0 || next.Busy(i) {
				return catalog.ErrUnchanged
			}
			return next.BeginSplit(i, reply.Key, false)
		})
	}
	if err == nil {
		s.Logger.Info("balancing", "step", string(step.Kind), "group", step.Group)
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if m := s.measures[step.Group]; m != nil {
		m.restUntil = time.Now().Add(2 * s.Settings.Sustain)
	}
}
