package ctl

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/internal/cluster/health"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// watchPeriod is how often a change of layout looks whether progress is due.
const watchPeriod = 500 * time.Millisecond

// Changed is a completed change of layout.
type Changed struct {
	Outcome string      `json:"outcome"`
	Key     string      `json:"key,omitempty"`
	Shard   txn.GroupID `json:"shard,omitempty"`
	From    txn.NodeID  `json:"from,omitempty"`
	To      txn.NodeID  `json:"to,omitempty"`
	Node    txn.NodeID  `json:"node,omitempty"`
	Warning string      `json:"warning,omitempty"`
	text    string
}

// Changed prints a completed change.
func (p *Printer) Changed(c Changed) error {
	if p.format == JSON {
		return printJSON(p, c)
	}
	p.printf("%s\n", c.text)
	return nil
}

// change is a long job that the cluster carries out by itself, once it has heard of it.
type change struct {
	// before, if set, sees the status first, and may refuse.
	before  func(*wire.StatusReply) error
	request func(context.Context) error
	// describe says how far it has come, or nothing if it has not begun.
	describe func(*wire.StatusReply) string
}

func (s *Session) carryOut(ctx context.Context, progress *cli.Progress, c change) error {
	ctx, cancel := s.longJob(ctx)
	defer cancel()
	if err := s.connect(ctx); err != nil {
		return err
	}
	if c.before != nil {
		status, err := s.Status(ctx)
		if err == nil {
			err = c.before(status)
		}
		if err != nil {
			return err
		}
	}
	defer s.watch(ctx, progress, c.describe)()
	return c.request(ctx)
}

// watch shows progress until the function that it returns is called.
func (s *Session) watch(ctx context.Context, progress *cli.Progress, describe func(*wire.StatusReply) string) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	watcher, told := tasks.New(), false
	watcher.Every(ctx, watchPeriod, func() {
		if !progress.Due() {
			return
		}
		status, err := s.client.Status(ctx)
		if err != nil {
			return // the request reports what matters
		}
		text := describe(status)
		if text == "" {
			text = "waiting; the cluster is " + health.Of(status).String()
		} else if !told {
			told = true
			progress.Note("Ctrl-C stops the waiting, and not the change.")
		}
		progress.Show(cli.Printable(text))
	})
	return func() {
		cancel()
		watcher.Close()
		progress.Clear()
	}
}

// around describes the changes of the shards that hold key or end at it.
func around(key []byte) func(*wire.StatusReply) string {
	return func(status *wire.StatusReply) string {
		holder, _ := health.Boundary(status, key)
		return health.Of(status).Changes(func(g wire.GroupStatus) bool { return g.ID == holder.ID || string(g.Range.End) == string(key) })
	}
}

// Split makes a shard start at key.
func (s *Session) Split(ctx context.Context, key []byte, progress *cli.Progress) (Changed, error) {
	if err := txn.CheckKey(key); err != nil {
		return Changed{}, err
	}
	return Changed{Outcome: "split", Key: txn.Escape(key), text: "split at " + bound(key, "")},
		s.carryOut(ctx, progress, change{request: func(ctx context.Context) error { return s.client.Split(ctx, key) }, describe: around(key)})
}

// Merge removes the boundary at key. It refuses a key that is none, which is
// more likely a slip than a wish for nothing.
func (s *Session) Merge(ctx context.Context, key []byte, progress *cli.Progress) (Changed, error) {
	if err := txn.CheckKey(key); err != nil {
		return Changed{}, err
	}
	return Changed{Outcome: "merged", Key: txn.Escape(key), text: "merged at " + bound(key, "")}, s.carryOut(ctx, progress, change{
		before: func(status *wire.StatusReply) error {
			if shard, starts := health.Boundary(status, key); !starts {
				return txn.Invalid.Errorf("no shard starts at %s, so there is nothing to merge: it is inside %s. 'kvctl shard list' shows the boundaries", txn.Quote(key), shard.Name)
			}
			return nil
		},
		request:  func(ctx context.Context) error { return s.client.Merge(ctx, key) },
		describe: around(key),
	})
}

// Move moves one replica of a group.
func (s *Session) Move(ctx context.Context, req wire.MoveRequest, progress *cli.Progress) (Changed, error) {
	done := Changed{Outcome: "moved", Shard: req.Group, From: req.From, To: req.To}
	moved := func(g wire.GroupStatus) bool { return g.ID == req.Group }
	err := s.carryOut(ctx, progress, change{
		before: func(status *wire.StatusReply) error {
			groups := health.Groups(status)
			i := slices.IndexFunc(groups, moved)
			if i < 0 {
				return txn.Invalid.Errorf("there is no shard %d; 'kvctl shard list' shows them", req.Group)
			}
			done.text = fmt.Sprintf("moved %s from node %d to node %d", groups[i].Name, req.From, req.To)
			if on := groups[i].Replicas; slices.Contains(on, req.To) && !slices.Contains(on, req.From) {
				done.text = fmt.Sprintf("%s is on node %d already, and not on node %d", groups[i].Name, req.To, req.From)
			}
			return nil
		},
		request:  func(ctx context.Context) error { return s.client.Move(ctx, req) },
		describe: func(status *wire.StatusReply) string { return health.Of(status).Changes(moved) },
	})
	return done, err
}

// Drain empties a node, removes it, or takes that back.
func (s *Session) Drain(ctx context.Context, req wire.DrainRequest, progress *cli.Progress) (Changed, error) {
	done := Changed{Outcome: "drained", Node: req.Node}
	if req.Remove {
		done.Outcome = "removed"
	}
	done.text = fmt.Sprintf("%s node %d", done.Outcome, req.Node)
	c := change{
		before: func(status *wire.StatusReply) error {
			done.Warning = health.Without(status, req.Node)
			return nil
		},
		request:  func(ctx context.Context) error { return s.client.Drain(ctx, req) },
		describe: func(status *wire.StatusReply) string { return describeDrain(status, req.Node) },
	}
	if req.Cancel {
		done.Outcome, done.text, c.before = "active", fmt.Sprintf("node %d takes replicas again", req.Node), nil
	}
	err := s.carryOut(ctx, progress, c)
	if err == nil && done.Warning != "" {
		progress.Note("warning: " + done.Warning)
	}
	return done, err
}

func describeDrain(status *wire.StatusReply, node txn.NodeID) string {
	i := slices.IndexFunc(status.Nodes, func(n wire.NodeStatus) bool { return n.ID == node && health.Leaving(n) })
	if i < 0 {
		return ""
	}
	report := health.Of(status)
	text := report.NodeNote(status.Nodes[i])
	var busiest wire.GroupStatus
	for _, g := range health.Groups(status) {
		if len(g.Target) > 0 && slices.Contains(g.Replicas, node) && g.Copied >= busiest.Copied {
			busiest = g
		}
	}
	if busiest.ID == 0 {
		return text + "; the cluster is " + string(report.State())
	}
	return fmt.Sprintf("%s; %s is %s", text, busiest.Name, health.Change(busiest))
}
