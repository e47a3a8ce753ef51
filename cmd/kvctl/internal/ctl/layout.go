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

// watchPeriod is how often a change of layout checks whether to show its progress.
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

// change is a change of layout. Once the cluster has the request, it carries the
// change out by itself.
type change struct {
	// before, if set, is called with the status before the request is sent. An error
	// from it stops the command.
	before  func(*wire.StatusReply) error
	request func(context.Context) error
	// describe says how far the change has come, or returns "" if it has not begun.
	describe func(*wire.StatusReply) string
}

// carryOut requests a change, and shows its progress until it is complete.
func (s *Session) carryOut(ctx context.Context, progress *cli.Progress, c change) error {
	ctx, cancel := s.longJob(ctx)
	defer cancel()
	if err := s.connect(ctx); err != nil {
		return err
	}
	if c.before != nil {
		status, err := s.Status(ctx)
		if err != nil {
			return err
		}
		if err := c.before(status); err != nil {
			return err
		}
	}
	stopWatching := s.watch(ctx, progress, c.describe)
	defer stopWatching()
	return c.request(ctx)
}

// watch shows progress until the function that it returns is called.
func (s *Session) watch(ctx context.Context, progress *cli.Progress, describe func(*wire.StatusReply) string) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	watcher := tasks.New()
	hinted := false
	watcher.Every(ctx, watchPeriod, func() {
		if !progress.Due() {
			return
		}
		status, err := s.client.Status(ctx)
		if err != nil {
			return // if the failure matters, the request fails too
		}
		text := describe(status)
		if text == "" {
			text = "waiting; the cluster is " + health.Of(status).String()
		} else if !hinted {
			hinted = true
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

// describeAround returns a function that describes the changes of the shards that
// hold key or end at it.
func describeAround(key []byte) func(*wire.StatusReply) string {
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
	done := Changed{Outcome: "split", Key: txn.Escape(key), text: "split at " + bound(key, "")}
	err := s.carryOut(ctx, progress, change{
		request:  func(ctx context.Context) error { return s.client.Split(ctx, key) },
		describe: describeAround(key),
	})
	return done, err
}

// Merge removes the shard boundary at key. It fails if no shard starts at key,
// because such a key is most likely mistyped.
func (s *Session) Merge(ctx context.Context, key []byte, progress *cli.Progress) (Changed, error) {
	if err := txn.CheckKey(key); err != nil {
		return Changed{}, err
	}
	done := Changed{Outcome: "merged", Key: txn.Escape(key), text: "merged at " + bound(key, "")}
	err := s.carryOut(ctx, progress, change{
		before: func(status *wire.StatusReply) error {
			if shard, starts := health.Boundary(status, key); !starts {
				return txn.Invalid.Errorf("no shard starts at %s, so there is nothing to merge: it is inside %s. 'kvctl shard list' shows the boundaries", txn.Quote(key), shard.Name)
			}
			return nil
		},
		request:  func(ctx context.Context) error { return s.client.Merge(ctx, key) },
		describe: describeAround(key),
	})
	return done, err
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

// Drain moves every replica off a node. Depending on req, it also removes the
// node, or cancels an earlier drain instead.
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
		done.Outcome = "active"
		done.text = fmt.Sprintf("node %d takes replicas again", req.Node)
		c.before = nil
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
