package gateway

import (
	"context"
	"slices"
	"time"

	"github.com/kvd-db/kvd/coordinator"
	"github.com/kvd-db/kvd/internal/catalog"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// participant is a shard that a committing transaction has read or writes.
type participant struct {
	shard  catalog.ShardIndex
	writes []txn.Write // range deletions first; after staging, the last chunk
	sealed bool
}

// commit ends the transaction, one way or another.
func (t *transaction) commit(ctx context.Context) (txn.Timestamp, error) {
	g, id := t.gateway, t.age.ID
	if id.ReadOnly() {
		t.end(&ending{at: id.Birth()})
		return id.Birth(), nil
	}
	parts := t.participants()
	decider := g.Topology.CoordinatorOf(id)
	if len(parts) == 1 {
		decider = g.Topology.Shards[parts[0].shard].Group
	}
	if err := g.mayCommit(ctx, parts, decider); err != nil {
		t.abort(err)
		return 0, err
	}
	g.Failpoints.Hit(failpoint.GatewayBeforeSeal, 0, id)
	send, err := t.readyToDecide(ctx, parts, decider)
	if err != nil {
		return 0, t.fail(ctx, err)
	}

	// From here on, only the decider's log can say that the commit failed.
	outcome, err := send()
	if err != nil {
		outcome, err = t.giveUp(ctx, len(parts) == 1, decider, err)
	}
	var at txn.Timestamp
	if err != nil {
		err = txn.UnknownOutcome(id, err)
	} else {
		g.Failpoints.Hit(failpoint.GatewayAfterDecision, 0, id)
		if at, err = outcome.Result(id); outcome.Verdict == txn.Forgotten {
			err = txn.UnknownOutcome(id, err)
		}
	}
	t.end(&ending{at: at, err: err})
	if err != nil {
		t.release()
	}
	return at, err
}

// participants splits the writes by shard, and adds the shards that were read.
func (t *transaction) participants() []*participant {
	topology := t.gateway.Topology
	var parts []*participant
	on := func(i catalog.ShardIndex) *participant {
		for _, p := range slices.Backward(parts) {
			if p.shard == i {
				return p
			}
		}
		parts = append(parts, &participant{shard: i})
		return parts[len(parts)-1]
	}
	for _, i := range t.visited() {
		on(i)
	}
	for _, r := range t.buffer.deleted {
		for i, last := topology.ShardsOf(r); i <= last; i++ {
			p, piece := on(i), r.Intersect(topology.Range(i))
			p.writes = append(p.writes, txn.Write{Op: txn.DeleteRange, Key: piece.Start, End: piece.End})
		}
	}
	for _, w := range t.buffer.within(txn.Range{}) {
		p := on(topology.ShardOf(w.Key))
		p.writes = append(p.writes, w)
	}
	return parts
}

// mayCommit refuses, while that can still be said to have applied nothing, a
// commit that would fill a disk or go to a group without a leader.
func (g *Gateway) mayCommit(ctx context.Context, parts []*participant, decider catalog.Group) error {
	if node := g.Monitor.DiskLow(); node != 0 && slices.ContainsFunc(parts, func(p *participant) bool {
		return slices.ContainsFunc(p.writes, func(w txn.Write) bool { return w.Op == txn.Put })
	}) {
		return txn.NoSpace.Errorf("node %d is short of disk space; puts are refused until some is freed, while reads and deletes go on", node)
	}
	for _, group := range []catalog.Group{decider, g.Topology.Catalog} {
		if leader := g.Router.To(group.ID); !g.Monitor.MajorityUp(group.Members) || !leader.Answering() {
			if _, err := rpc.Probe.Call(ctx, leader, &rpc.Empty{}); err != nil {
				return unavailable(err)
			}
		}
	}
	return nil
}

// readyToDecide does all that comes before the decisive request, and returns
// the function that sends it.
func (t *transaction) readyToDecide(ctx context.Context, parts []*participant, decider catalog.Group) (func() (*txn.Outcome, error), error) {
	g, id := t.gateway, t.age.ID
	writers := slices.DeleteFunc(slices.Clone(parts), func(p *participant) bool { return len(p.writes) == 0 })
	if err := t.stage(ctx, writers); err != nil {
		return nil, err
	}
	if len(parts) == 1 {
		req := &shard.CommitRequest{Claim: t.claim(parts[0].shard), Writes: parts[0].writes}
		return func() (*txn.Outcome, error) { return shard.Commit.Call(ctx, g.Router.To(decider.ID), req) }, nil
	}
	if err := t.seal(ctx, writers); err != nil {
		return nil, err
	}
	g.Failpoints.Hit(failpoint.GatewayAfterSeal, 0, id)
	// Every lock is held now, so timestamp order is the serial order.
	at, err := g.Stamper.Next(ctx)
	if err != nil {
		return nil, err
	}
	g.Failpoints.Hit(failpoint.GatewayAfterTimestamp, 0, id)
	req := &coordinator.CommitRequest{ID: id, Timestamp: at}
	for _, p := range parts {
		req.Participants = append(req.Participants,
			coordinator.Participant{Shard: g.Topology.Shards[p.shard].ID, Token: t.claim(p.shard).Token, Writes: len(p.writes) > 0})
	}
	return func() (*txn.Outcome, error) { return coordinator.Commit.Call(ctx, g.Router.To(decider.ID), req) }, nil
}

// onEach sends one round of lock requests, in parallel.
func (t *transaction) onEach(ctx context.Context, parts []*participant, ask func(context.Context, *participant) (*shard.LockReply, error)) error {
	return firstFailure(ctx, func(ctx context.Context, failed func(error) error) error {
		return t.gateway.Tasks.Each(len(parts), func(n int) error {
			reply, err := ask(ctx, parts[n])
			if err == nil {
				t.granted(parts[n].shard, reply.Token)
				parts[n].sealed = reply.Sealed
			}
			return failed(err)
		})
	})
}

// stage logs all but the last chunk of each shard's writes.
func (t *transaction) stage(ctx context.Context, writers []*participant) error {
	for number := 0; ; number++ {
		var large []*participant
		for _, p := range writers {
			if _, rest := txn.Chunk(p.writes, txn.Write.Size); len(rest) > 0 {
				large = append(large, p)
			}
		}
		if len(large) == 0 {
			return nil
		}
		if err := t.onEach(ctx, large, func(ctx context.Context, p *participant) (*shard.LockReply, error) {
			req := &shard.StageRequest{Claim: t.claim(p.shard), Number: number}
			req.Writes, p.writes = txn.Chunk(p.writes, txn.Write.Size)
			return shard.Stage.Call(ctx, t.gateway.shard(p.shard), req)
		}); err != nil {
			return err
		}
	}
}

// seal tries everywhere without waiting. If any shard would wait, it unseals
// all, gets the locks, and seals again.
func (t *transaction) seal(ctx context.Context, writers []*participant) error {
	for _, step := range []shard.SealStep{shard.TrySeal, shard.Unseal, shard.Reseal} {
		if err := t.onEach(ctx, writers, func(ctx context.Context, p *participant) (*shard.LockReply, error) {
			return shard.Seal.Call(ctx, t.gateway.shard(p.shard), &shard.SealRequest{Claim: t.claim(p.shard), Step: step, Writes: p.writes})
		}); err != nil {
			return err
		}
		if step != shard.Unseal && !slices.ContainsFunc(writers, func(p *participant) bool { return !p.sealed }) {
			return nil
		}
	}
	return txn.Aborted.Errorf("it could not be sealed")
}

// giveUpTime fits within the time that a cancelled client waits for its answer.
const giveUpTime = rpc.LingerTime - 250*time.Millisecond

// giveUp settles a commit that was sent and not answered.
func (t *transaction) giveUp(ctx context.Context, alone bool, decider catalog.Group, cause error) (*txn.Outcome, error) {
	reason := txn.Detail(cause)
	if ctx.Err() != nil {
		reason = "its commit was cancelled, or ran out of time, while waiting for a lock or a leader"
	}
	limited, cancel := context.WithTimeout(t.gateway.Tasks.Context(), giveUpTime)
	defer cancel()
	outcome, err := t.gateway.fence(limited, t.age.ID, alone, decider.ID, reason)
	if err != nil {
		return nil, cause
	}
	return outcome, nil
}
