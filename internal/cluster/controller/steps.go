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
	// freezeTime bounds how long a merge waits for every replica, during which
	// the right shard does not serve.
	freezeTime = 2 * time.Second
	// gatherPatience is the silence of a node after which a merge is not begun.
	gatherPatience = 2 * time.Second
)

var (
	errWaiting = txn.Unavailable.Errorf("replicas are being filled")
	errLarge   = txn.Aborted.Errorf("a large transaction is prepared on the shard; try again when it has ended")
)

// advance takes the next step of whatever is recorded for a group.
func (s *steward) advance(id txn.GroupID) (more bool, err error) {
	t := s.editor.Topology()
	if g := t.Group(id); g != nil && g.Moving() {
		return true, s.move(g)
	}
	i := t.ShardIndex(id)
	if i < 0 || t.Shards[i].Change == nil {
		return false, nil
	}
	left := &t.Shards[i]
	switch left.Change.Phase {
	case catalog.Splitting:
		err = s.split(left)
	case catalog.Gathering:
		err = s.gather(left, &t.Shards[i+1])
	case catalog.Freezing:
		err = s.freeze(left, &t.Shards[i+1])
	case catalog.Absorbing:
		err = s.absorb(left, &t.Shards[i+1])
	case catalog.Thawing:
		err = s.thaw(left, &t.Shards[i+1])
	default:
		err = txn.Invalid.Errorf("the change is of an unknown kind; use a newer kvd")
	}
	return true, err
}

func (s *steward) move(g *catalog.Group) error {
	s.hit(failpoint.ControllerBeforeMove, g.ID)
	progress, err := replica.Reconfigure.Call(s.ctx, s.Router.To(g.ID), &replica.Placement{Order: g.Placed, Voters: g.Target})
	if err != nil {
		return err
	} else if !progress.Done {
		return errWaiting
	}
	s.hit(failpoint.ControllerAfterMove, g.ID)
	return s.editor.Edit(func(next *catalog.Topology) error {
		now := next.Group(g.ID)
		if now == nil || now.Placed != g.Placed {
			return catalog.ErrUnchanged
		}
		now.Arrive()
		return nil
	})
}

// record ends a phase. Only the shard's worker does, so the shard is still there.
// The refusal, if any, is kept for whoever asked for the change.
func (s *steward) record(of *catalog.Shard, refusal error, edit func(next *catalog.Topology, i int)) error {
	s.mu.Lock()
	if refusal != nil {
		s.refusals[of.ID] = refusal
	} else if of.Change.Phase != catalog.Thawing {
		delete(s.refusals, of.ID)
	}
	s.mu.Unlock()
	return s.editor.Edit(func(next *catalog.Topology) error {
		edit(next, next.ShardIndex(of.ID))
		return nil
	})
}

func phase(p catalog.Phase) func(*catalog.Topology, int) {
	return func(next *catalog.Topology, i int) { next.SetPhase(i, p) }
}

func (s *steward) reshape(ctx context.Context, of *catalog.Shard, req *shard.ReshapeRequest) (*shard.Descriptor, error) {
	return shard.Reshape.Call(ctx, s.Router.To(of.ID), req)
}

func (s *steward) split(parent *catalog.Shard) error {
	change := parent.Change
	s.hit(failpoint.ControllerBeforeSplit, parent.ID)
	d, err := s.reshape(s.ctx, parent, &shard.ReshapeRequest{
		Op: shard.Split, Generation: change.Version, Keys: txn.Range{Start: change.Key}, Child: change.Child, Members: parent.Members,
	})
	if err != nil {
		return err
	}
	s.hit(failpoint.ControllerAfterSplit, parent.ID)
	var refusal error
	if !bytes.Equal(d.Keys.End, change.Key) {
		refusal = errLarge
	} else if _, err := rpc.Probe.Call(s.ctx, s.Router.To(change.Child), &rpc.Empty{}); err != nil {
		// Until a majority have the child, the parent must neither move nor cut its log.
		return err
	}
	return s.record(parent, refusal, func(next *catalog.Topology, i int) { next.EndSplit(i, refusal == nil) })
}

// absent says which of the members keeps a merge from starting, if any.
func (s *steward) absent(members []txn.Member) error {
	for _, m := range members {
		if s.Monitor.Silence(m.Node) > gatherPatience {
			return txn.Aborted.Errorf("node %d is down, and a merge needs every replica", m.Node)
		}
	}
	return nil
}

func (s *steward) gather(left, right *catalog.Shard) error {
	if refusal := s.absent(left.Members); refusal != nil {
		return s.record(left, refusal, (*catalog.Topology).EndMerge)
	}
	if right.Moving() {
		return errWaiting
	}
	s.hit(failpoint.ControllerAfterGather, left.ID)
	return s.record(left, nil, phase(catalog.Freezing))
}

func (s *steward) freeze(left, right *catalog.Shard) error {
	ctx, cancel := context.WithTimeout(s.ctx, freezeTime)
	defer cancel()
	if err := s.prepareMerge(ctx, left, right); err != nil {
		return s.record(left, txn.Aborted.Errorf("the merge was given up: %s", txn.Detail(err)), phase(catalog.Thawing))
	}
	s.hit(failpoint.ControllerAfterReady, left.ID)
	return s.record(left, nil, phase(catalog.Absorbing))
}

func (s *steward) prepareMerge(ctx context.Context, left, right *catalog.Shard) error {
	generation := left.Change.Version
	if !catalog.SameNodes(left.Members, right.Members) {
		return txn.Aborted.Errorf("the shards are on different nodes")
	}
	if _, err := s.reshape(ctx, left, &shard.ReshapeRequest{Op: shard.Expect, Generation: generation, Keys: right.Keys}); err != nil {
		return err
	}
	s.hit(failpoint.ControllerAfterExpect, left.ID)
	var frozen *shard.Descriptor
	if err := persist(ctx, func() (err error) {
		frozen, err = s.reshape(ctx, right, &shard.ReshapeRequest{Op: shard.Freeze, Generation: generation})
		return err
	}); err != nil {
		return err
	} else if !frozen.Frozen {
		return errLarge
	}
	s.hit(failpoint.ControllerAfterFreeze, left.ID)
	return s.Tasks.Each(len(left.Members), func(i int) error {
		node := left.Members[i].Node
		return persist(ctx, func() error {
			if _, err := shard.Ready.Call(ctx, s.Peers.To(node, 0), &shard.ReadyRequest{Left: left.ID, Right: right.ID, Generation: generation}); err != nil {
				return txn.Unavailable.Errorf("node %d is not ready: %s", node, txn.Detail(err))
			}
			return nil
		})
	})
}

// persist repeats attempt until it succeeds or ctx ends, and returns its first
// complaint, since the last is only about ctx.
func persist(ctx context.Context, attempt func() error) error {
	first := attempt()
	for err := first; err != nil; err = attempt() {
		if !tasks.Sleep(ctx, retryPause/5) {
			return first
		}
	}
	return nil
}

func (s *steward) absorb(left, right *catalog.Shard) error {
	generation := left.Change.Version
	// Generation zero changes nothing. Once retired, the right has no bequest.
	d, err := s.reshape(s.ctx, left, &shard.ReshapeRequest{})
	if err == nil && d.Generation < generation {
		req := &shard.ReshapeRequest{Op: shard.Absorb, Generation: generation}
		if req.Handoff, err = shard.ReadHandoff.Call(s.ctx, s.Router.To(right.ID), &rpc.Empty{}); err == nil {
			_, err = s.reshape(s.ctx, left, req)
		}
	}
	if err != nil {
		return err
	}
	s.hit(failpoint.ControllerAfterAbsorb, left.ID)
	if _, err := s.reshape(s.ctx, right, &shard.ReshapeRequest{Op: shard.Retire, Generation: generation}); err != nil {
		return err
	}
	s.hit(failpoint.ControllerAfterRetire, left.ID)
	return s.record(left, nil, (*catalog.Topology).EndMerge)
}

func (s *steward) thaw(left, right *catalog.Shard) error {
	both := []*catalog.Shard{left, right}
	if err := s.Tasks.Each(len(both), func(i int) error {
		_, err := s.reshape(s.ctx, both[i], &shard.ReshapeRequest{Op: shard.Reset, Generation: left.Change.Version})
		return err
	}); err != nil {
		return err
	}
	s.hit(failpoint.ControllerAfterThaw, left.ID)
	return s.record(left, nil, (*catalog.Topology).EndMerge)
}
