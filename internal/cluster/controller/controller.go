// Package controller changes the cluster's layout, from the catalog's leader.
//
// Every change is first recorded in the topology, and each later step is read
// from there and may be repeated. So a new leader finishes what it finds.
//
//	move   Target ─► the group's leader changes its voters ─► Members
//	split  Splitting ─► the shard logs Split ─► the child has a leader ─► two shards
//	merge  Gathering   the right shard moves to the left one's nodes
//	       Freezing    the left logs Expect, the right Freeze; every node says Ready
//	       Absorbing   the left logs Absorb, the right Retire ─► one shard
//	    or Thawing     both log Reset ─► two shards, as before
//
// Recording Absorbing or Thawing is the decision of a merge. Only up to there
// does it need all replicas, and not just majorities.
package controller

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/balancer"
	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/cluster/liveness"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

const (
	planPeriod = 500 * time.Millisecond
	retryPause = 50 * time.Millisecond
)

// Config is what a steward needs from its node.
type Config struct {
	Settings  balancer.Settings
	Host      *replica.Host
	Peers     *rpc.Peers
	Router    *rpc.Router
	Directory *catalog.Directory
	Monitor   *liveness.Monitor
	// Stats asks the shards' leaders about them.
	Stats      func(context.Context) map[txn.GroupID]shard.Stats
	Tasks      *tasks.Group
	Logger     *slog.Logger
	Failpoints failpoint.Hook
}

// Service runs a steward whenever its node leads the catalog.
type Service struct {
	config  Config
	leaders *replica.Leaders[steward]
}

// NewService registers the steward's methods.
func NewService(config Config) *Service {
	s := &Service{config: config, leaders: replica.NewLeaders[steward](config.Host)}
	replica.Handle(s.leaders, Version, (*steward).serveVersion)
	replica.Handle(s.leaders, Join, (*steward).join)
	replica.Handle(s.leaders, Split, (*steward).serveSplit)
	replica.Handle(s.leaders, Merge, (*steward).serveMerge)
	replica.Handle(s.leaders, Move, (*steward).serveMove)
	replica.Handle(s.leaders, Drain, (*steward).serveDrain)
	return s
}

// Govern starts the steward of one Lead.
func (s *Service) Govern(editor *catalog.Editor) {
	st := &steward{
		Config: &s.config, editor: editor, ctx: editor.Lead.Context(),
		working: make(map[txn.GroupID]bool), measures: make(map[txn.GroupID]*measure), refusals: make(map[txn.GroupID]error),
	}
	s.leaders.Add(editor.Lead, st)
	st.Tasks.Go(st.run)
	st.Tasks.Every(st.ctx, min(max(st.Settings.Sustain/10, 100*time.Millisecond), 3*time.Second), st.measure)
}

type steward struct {
	*Config
	editor *catalog.Editor
	ctx    context.Context // the Lead's

	mu       sync.Mutex
	working  map[txn.GroupID]bool
	measures map[txn.GroupID]*measure
	// refusals says why a shard's last split or merge was given up.
	refusals map[txn.GroupID]error
}

func (s *steward) hit(point failpoint.Point, group txn.GroupID) {
	s.Failpoints.Hit(point, group, txn.ID{})
}

func (s *steward) run() {
	for s.ctx.Err() == nil {
		seen := s.editor.Topology()
		s.resume(seen)
		s.plan()
		s.Directory.Await(s.ctx, seen.Version, planPeriod)
		tasks.Sleep(s.ctx, time.Millisecond)
	}
}

// resume puts a worker on each group that the topology has unfinished work for.
func (s *steward) resume(t *catalog.Topology) {
	for g := range t.Groups() {
		if g.Moving() {
			s.work(g.ID, s.advance)
		}
	}
	for i := range t.Shards {
		if t.Shards[i].Change != nil {
			s.work(t.Shards[i].ID, s.advance)
		}
	}
}

// work repeats step until it reports that nothing is left, unless the group
// has a worker already.
func (s *steward) work(group txn.GroupID, step func(txn.GroupID) (more bool, err error)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.working[group] {
		return
	}
	s.working[group] = s.Tasks.Go(func() {
		for s.ctx.Err() == nil {
			more, err := step(group)
			if !more {
				break
			}
			if err != nil {
				s.Logger.Debug("a change of layout has to wait", "group", group, "reason", txn.CodeOf(err).Error())
				tasks.Sleep(s.ctx, retryPause)
			}
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.working, group)
	})
}

// plan records what the balancer wants, and where the nodes say that they are.
func (s *steward) plan() {
	var splits []balancer.Step
	_ = s.editor.Edit(func(next *catalog.Topology) error { // it fails only with the Lead
		view := s.view(s.editor.Topology())
		changed := s.readdress(next)
		for _, step := range balancer.Plan(view) {
			if step.Kind == balancer.SplitBySize || step.Kind == balancer.SplitByLoad {
				splits = append(splits, step)
				continue
			}
			s.Logger.Info("balancing", "step", string(step.Kind), "group", step.Group, "nodes", step.Nodes)
			step.Apply(next, view)
			changed = true
		}
		if !changed {
			return catalog.ErrUnchanged
		}
		return nil
	})
	for _, step := range splits {
		s.work(step.Group, func(txn.GroupID) (bool, error) {
			s.halve(step)
			return false, nil
		})
	}
}

// readdress records what the nodes that answer say of themselves, and that they
// have joined.
func (s *steward) readdress(next *catalog.Topology) (changed bool) {
	for i := range next.Nodes {
		n := &next.Nodes[i]
		if report, up := s.Monitor.Of(n.ID); up && (n.Joining || report.Address != n.Address || report.Zone != n.Zone) {
			n.Address, n.Zone, n.Joining = report.Address, report.Zone, false
			changed = true
		}
	}
	return changed
}
