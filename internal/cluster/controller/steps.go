package controller

import (
	"bytes"
	"context"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

const (
	// freezeTimeout bounds how long a merge waits for every replica, during which
	// the right shard does not serve.
	freezeTimeout = 2 * time.Second
	// maxMergeSilence is the silence of a node after which a merge is not begun.
	maxMergeSilence = 2 * time.Second
)

var (
	errFilling      = txn.Unavailable.Errorf("replicas are being filled")
	errLargeTxn     = txn.Aborted.Errorf("a large transaction is prepared on the shard; try again when it has ended")
	errLargeHandoff = txn.Aborted.Errorf("a large transaction is prepared on the shard, or its prepared transactions and fences pass 6 MiB; try again later")
)

// finishChanges takes steps until the topology records nothing more for the group.
// A step that fails is taken again.
func (c *controller) finishChanges(group txn.GroupID) {
	for c.ctx.Err() == nil {
		t := c.editor.Topology()
		g := t.Group(group)
		i := t.ShardIndex(group)
		var err error
		switch {
		case g != nil && g.Moving():
			err = c.move(g)
		case i >= 0 && t.Shards[i].Change != nil:
			err = c.runPhase(t, i)
		default:
			return
		}
		if err != nil {
			c.Logger.Debug("a change of layout has to wait", "group", group, "reason", txn.CodeOf(err).Error())
			tasks.Sleep(c.ctx, retryPause)
		}
	}
}

// move has the group's leader change its voters, and records when that is done.
func (c *controller) move(g *catalog.Group) error {
	c.hit(failpoint.ControllerBeforeMove, g.ID)
	progress, err := replica.Reconfigure.Call(c.ctx, c.Router.To(g.ID), &replica.Placement{Order: g.Placed, Voters: g.Target})
	if err != nil {
		return err
	}
	if !progress.Done {
		return errFilling
	}
	c.hit(failpoint.ControllerAfterMove, g.ID)
	return c.editor.Edit(func(next *catalog.Topology) (changed bool, _ error) {
		latest := next.Group(g.ID)
		if latest == nil || latest.Placed != g.Placed {
			return false, nil // The group was dropped, or given another target.
		}
		latest.EndMove()
		return true, nil
	})
}

// runPhase carries out the recorded phase of the split or merge of shard i.
func (c *controller) runPhase(t *catalog.Topology, i int) error {
	left := &t.Shards[i]
	switch left.Change.Phase {
	case catalog.Splitting:
		return c.split(left)
	case catalog.Gathering:
		return c.gather(left, &t.Shards[i+1])
	case catalog.Freezing:
		return c.freeze(left, &t.Shards[i+1])
	case catalog.Absorbing:
		return c.absorb(left, &t.Shards[i+1])
	case catalog.Thawing:
		return c.thaw(left, &t.Shards[i+1])
	}
	return txn.Invalid.Errorf("the change is of an unknown kind; use a newer kvd")
}

func (c *controller) split(parent *catalog.Shard) error {
	change := parent.Change
	c.hit(failpoint.ControllerBeforeSplit, parent.ID)
	after, err := c.reshape(c.ctx, parent, &shard.ReshapeRequest{
		Op: shard.Split, Generation: change.Version, Keys: txn.Range{Start: change.Key}, Child: change.Child, Members: parent.Members,
	})
	if err != nil {
		return err
	}
	c.hit(failpoint.ControllerAfterSplit, parent.ID)
	if !bytes.Equal(after.Keys.End, change.Key) {
		return c.giveUp(parent, errLargeTxn, endSplit(false))
	}
	// Until a majority have the child, the parent must neither move nor cut its log.
	if _, err := rpc.Probe.Call(c.ctx, c.Router.To(change.Child), &rpc.Empty{}); err != nil {
		return err
	}
	return c.endPhase(parent, endSplit(true))
}

// gather waits for the right shard to arrive on the nodes of the left.
func (c *controller) gather(left, right *catalog.Shard) error {
	if err := c.checkAllUp(left.Members); err != nil {
		return c.giveUp(left, err, endMerge)
	}
	if right.Moving() {
		return errFilling
	}
	c.hit(failpoint.ControllerAfterGather, left.ID)
	return c.endPhase(left, enterPhase(catalog.Freezing))
}

// checkAllUp fails if a member has been silent for too long to take part in a merge.
func (c *controller) checkAllUp(members []txn.Member) error {
	for _, m := range members {
		if c.Monitor.Silence(m.Node) > maxMergeSilence {
			return txn.Aborted.Errorf("node %d is down, and a merge needs every replica", m.Node)
		}
	}
	return nil
}

// freeze decides the merge. It goes ahead only if every replica is ready in time.
func (c *controller) freeze(left, right *catalog.Shard) error {
	ctx, cancel := context.WithTimeout(c.ctx, freezeTimeout)
	defer cancel()
	if err := c.prepareMerge(ctx, left, right); err != nil {
		reason := txn.Aborted.Errorf("the merge was given up: %s", txn.Detail(err))
		return c.giveUp(left, reason, enterPhase(catalog.Thawing))
	}
	c.hit(failpoint.ControllerAfterReady, left.ID)
	return c.endPhase(left, enterPhase(catalog.Absorbing))
}

func (c *controller) prepareMerge(ctx context.Context, left, right *catalog.Shard) error {
	generation := left.Change.Version
	if !catalog.SameNodes(left.Members, right.Members) {
		return txn.Aborted.Errorf("the shards are on different nodes")
	}
	if _, err := c.reshape(ctx, left, &shard.ReshapeRequest{Op: shard.Expect, Generation: generation, Keys: right.Keys}); err != nil {
		return err
	}
	c.hit(failpoint.ControllerAfterExpect, left.ID)

	after, err := retry(ctx, func() (*shard.Descriptor, error) {
		return c.reshape(ctx, right, &shard.ReshapeRequest{Op: shard.Freeze, Generation: generation})
	})
	if err != nil {
		return err
	}
	if !after.Frozen {
		return errLargeHandoff
	}
	c.hit(failpoint.ControllerAfterFreeze, left.ID)

	return c.Tasks.Each(len(left.Members), func(i int) error {
		node := left.Members[i].Node
		_, err := retry(ctx, func() (*rpc.Empty, error) {
			return shard.Ready.Call(ctx, c.Peers.To(node, 0), &shard.ReadyRequest{Left: left.ID, Right: right.ID, Generation: generation})
		})
		if err != nil {
			return txn.Unavailable.Errorf("node %d is not ready: %s", node, txn.Detail(err))
		}
		return nil
	})
}

// retry repeats call until it succeeds or ctx ends. It returns the first error, since
// the last one says only that ctx has ended.
func retry[R any](ctx context.Context, call func() (*R, error)) (*R, error) {
	var firstErr error
	for {
		reply, err := call()
		if err == nil {
			return reply, nil
		}
		if firstErr == nil {
			firstErr = err
		}
		if !tasks.Sleep(ctx, pollPause) {
			return nil, firstErr
		}
	}
}

// absorb gives the right shard's keys to the left shard, and retires the right.
func (c *controller) absorb(left, right *catalog.Shard) error {
	generation := left.Change.Version

	// An earlier attempt may have got as far as retiring the right shard, which then has
	// no handoff to give. So the left is asked first, by a request that changes nothing.
	current, err := c.reshape(c.ctx, left, &shard.ReshapeRequest{})
	if err != nil {
		return err
	}
	if current.Generation < generation {
		handoff, err := shard.ReadHandoff.Call(c.ctx, c.Router.To(right.ID), &rpc.Empty{})
		if err != nil {
			return err
		}
		if _, err := c.reshape(c.ctx, left, &shard.ReshapeRequest{Op: shard.Absorb, Generation: generation, Handoff: handoff}); err != nil {
			return err
		}
	}
	c.hit(failpoint.ControllerAfterAbsorb, left.ID)

	if _, err := c.reshape(c.ctx, right, &shard.ReshapeRequest{Op: shard.Retire, Generation: generation}); err != nil {
		return err
	}
	c.hit(failpoint.ControllerAfterRetire, left.ID)
	return c.endPhase(left, endMerge)
}

// thaw returns both shards of a merge that was given up to normal service.
func (c *controller) thaw(left, right *catalog.Shard) error {
	both := []*catalog.Shard{left, right}
	err := c.Tasks.Each(len(both), func(i int) error {
		_, err := c.reshape(c.ctx, both[i], &shard.ReshapeRequest{Op: shard.Reset, Generation: left.Change.Version})
		return err
	})
	if err != nil {
		return err
	}
	c.hit(failpoint.ControllerAfterThaw, left.ID)
	// Unlike endPhase, this keeps the reason why the merge was given up.
	return c.editShard(left, endMerge)
}

// reshape has a shard log a step, and returns the shard's descriptor after that step.
func (c *controller) reshape(ctx context.Context, s *catalog.Shard, req *shard.ReshapeRequest) (*shard.Descriptor, error) {
	return shard.Reshape.Call(ctx, c.Router.To(s.ID), req)
}

// shardEdit records, in the next topology, what follows a phase of shard i.
type shardEdit func(next *catalog.Topology, i int)

func enterPhase(phase catalog.Phase) shardEdit {
	return func(next *catalog.Topology, i int) { next.SetPhase(i, phase) }
}

func endSplit(made bool) shardEdit {
	return func(next *catalog.Topology, i int) { next.EndSplit(i, made) }
}

func endMerge(next *catalog.Topology, i int) { next.EndMerge(i) }

// endPhase ends a phase that has succeeded.
func (c *controller) endPhase(s *catalog.Shard, edit shardEdit) error {
	c.mu.Lock()
	delete(c.givenUp, s.ID)
	c.mu.Unlock()
	return c.editShard(s, edit)
}

// giveUp ends a phase that has failed. It keeps the reason for whoever asked for the
// change, and does so first, because the edit wakes that request.
func (c *controller) giveUp(s *catalog.Shard, reason error, edit shardEdit) error {
	c.mu.Lock()
	c.givenUp[s.ID] = reason
	c.mu.Unlock()
	return c.editShard(s, edit)
}

// editShard is called only by the shard's worker, so the shard is still in the topology.
func (c *controller) editShard(s *catalog.Shard, edit shardEdit) error {
	return c.editor.Edit(func(next *catalog.Topology) (changed bool, _ error) {
		edit(next, next.ShardIndex(s.ID))
		return true, nil
	})
}
