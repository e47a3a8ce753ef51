package sim

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

const (
	pollPeriod = 25 * time.Millisecond
	// waitTimeout bounds every wait, which in virtual time could spin for ever.
	waitTimeout = time.Minute
)

// poll repeats check until it succeeds. If the time runs out, it returns check's
// last error.
func poll(ctx context.Context, check func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, waitTimeout)
	defer cancel()
	var lastErr error
	for {
		err := check(ctx)
		if err == nil {
			return nil
		}
		if lastErr == nil || ctx.Err() == nil { // a later error would only name the deadline
			lastErr = err
		}
		if !tasks.Sleep(ctx, pollPeriod) {
			return fmt.Errorf("%w (%w)", lastErr, ctx.Err())
		}
	}
}

// ask calls a node as a client would, but bypasses every network fault.
func ask[R any](ctx context.Context, n *Node, method rpc.Method[rpc.Empty, R]) (*R, error) {
	p := n.current()
	if p == nil || p.frozen.isShut() {
		return nil, txn.NotSent.Errorf("%s is not running", n.Address())
	}
	var cluster txn.ClusterID
	handler := rpc.CallerFunc(func(ctx context.Context, req rpc.Request) ([]byte, error) {
		req.Cluster = cluster
		a := p.serve(ctx, Message{From: Clients, Request: req})
		return a.body, a.err
	})
	hello, err := wire.Hello.Call(ctx, handler, &rpc.Empty{})
	if err != nil {
		return nil, err
	}
	cluster = hello.Cluster
	return method.Call(ctx, handler, &rpc.Empty{})
}

// Status describes the cluster as seen by a node that reaches most of it.
func (c *Cluster) Status(ctx context.Context) (*wire.StatusReply, error) {
	_, status, err := c.majorityStatus(ctx)
	return status, err
}

// majorityStatus returns the first node that reaches a majority, and its status.
func (c *Cluster) majorityStatus(ctx context.Context) (*Node, *wire.StatusReply, error) {
	for _, n := range c.nodes {
		status, err := ask(ctx, n, wire.Status)
		if err != nil {
			continue
		}
		live := slices.DeleteFunc(slices.Clone(status.Nodes), func(s wire.NodeStatus) bool { return !s.Live })
		if len(live) >= txn.Majority(len(status.Nodes)) {
			return n, status, nil
		}
	}
	return nil, nil, errors.New("no node reaches a majority")
}

// Group returns a group of a status, retired or not, or the zero value.
func Group(s *wire.StatusReply, id txn.GroupID) wire.GroupStatus {
	for _, g := range append(Groups(s), s.Retired...) {
		if g.ID == id {
			return g
		}
	}
	return wire.GroupStatus{}
}

// Groups lists the shards of a status, its coordinators and its catalog. That is
// in order of id until a shard splits.
func Groups(s *wire.StatusReply) []wire.GroupStatus {
	return slices.Concat(s.Shards, s.Coordinators, []wire.GroupStatus{s.Catalog})
}

// Await returns when check accepts the status. Like every wait here, it gives
// up after a minute.
func (c *Cluster) Await(ctx context.Context, check func(*wire.StatusReply) error) error {
	return poll(ctx, func(ctx context.Context) error {
		status, err := c.Status(ctx)
		if err != nil {
			return err
		}
		return check(status)
	})
}

// Leader waits for the group to have a leader that is none of except.
func (c *Cluster) Leader(ctx context.Context, group txn.GroupID, except ...txn.NodeID) (leader txn.NodeID, err error) {
	if group == 0 {
		return 0, fmt.Errorf("there is no group %d", group)
	}
	err = c.Await(ctx, func(s *wire.StatusReply) error {
		leader = Group(s, group).Leader
		if leader == 0 || slices.Contains(except, leader) {
			return fmt.Errorf("group %d has no new leader", group)
		}
		return nil
	})
	return leader, err
}

// MoveLeader drops the Raft messages of a group's leader, in that group only,
// until another node has been elected. It returns the new leader. Leadership goes
// back to the preferred node a second or more later.
func (c *Cluster) MoveLeader(ctx context.Context, group txn.GroupID) (txn.NodeID, error) {
	old, err := c.Leader(ctx, group)
	if err != nil {
		return 0, err
	}
	const raftVote rpc.MethodID = 50
	rule := c.Intercept(Match{Methods: []rpc.MethodID{RaftAppend, raftVote}, Group: group, From: old}, Drop)
	defer rule.Release()
	return c.Leader(ctx, group, old)
}

// AwaitSpread waits until each group is led by the node that it prefers. After
// that, only a fault moves a leader.
func (c *Cluster) AwaitSpread(ctx context.Context) error {
	return c.Await(ctx, func(s *wire.StatusReply) error {
		for _, g := range Groups(s) {
			if want := g.Preferred; g.Leader != want {
				return fmt.Errorf("group %d is led by node %d, not %d", g.ID, g.Leader, want)
			}
		}
		return nil
	})
}

// AwaitQuiet waits until every group has a leader, and no transaction is open,
// holds a lock or is in doubt.
func (c *Cluster) AwaitQuiet(ctx context.Context) error {
	return c.Await(ctx, func(s *wire.StatusReply) error {
		for _, n := range s.Nodes {
			if n.Open > 0 {
				return fmt.Errorf("node %d has %d open transactions", n.ID, n.Open)
			}
		}
		for _, g := range Groups(s) {
			if g.Leader == 0 || g.Load != (wire.Load{}) {
				return fmt.Errorf("group %d has leader %d and load %+v", g.ID, g.Leader, g.Load)
			}
		}
		return nil
	})
}

// Check compares the replicas on the nodes that are up. It waits for one that
// cannot answer yet, but never asks again after a difference.
func (c *Cluster) Check(ctx context.Context) error {
	var difference error
	err := poll(ctx, func(ctx context.Context) error {
		n, status, err := c.majorityStatus(ctx)
		if err != nil {
			return err
		}
		reply, err := ask(ctx, n, wire.Check)
		if err != nil {
			return err
		}
		for _, g := range reply.Groups {
			var first []byte
			for _, r := range g.Replicas {
				switch host := c.Host(status, r.Node); {
				case r.Problem != "" && (host == nil || !host.Up()):
				case r.Problem != "":
					err = fmt.Errorf("%s on node %d: %s", g.Name, r.Node, r.Problem)
				case first == nil:
					first = r.Hash
				case !bytes.Equal(first, r.Hash):
					difference = fmt.Errorf("the replicas of %s differ at index %d", g.Name, g.Index)
					return nil
				}
			}
		}
		return err
	})
	return errors.Join(difference, err)
}
