package gateway

import (
	"context"
	"slices"
	"time"

	"github.com/kvd-db/kvd/coordinator"
	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// commitment is one run of a transaction's commit.
type commitment struct {
	*transaction
	hold    bool
	large   bool // it has one shard, and changes too many keys there for one entry
	trace   *txn.Tracer
	parts   []*participant
	decider *catalog.Group
}

// alone reports whether the only shard decides by itself.
func (c *commitment) alone() bool { return len(c.parts) == 1 && !c.hold && !c.large }

// commit ends the transaction, one way or another. If it is now held for its
// caller, the error says so.
func (t *transaction) commit(ctx context.Context, req *wire.CommitRequest) (*wire.CommitReply, error) {
	c := &commitment{transaction: t, hold: req.Hold, trace: txn.NewTracer(req.Trace)}
	at, err := c.run(ctx)
	if err != nil && req.Trace {
		traced := *txn.AsError(err)
		traced.Spans = c.trace.Spans()
		err = &traced
	}
	return &wire.CommitReply{Timestamp: at, Spans: c.trace.Spans()}, err
}

func (c *commitment) run(ctx context.Context) (at txn.Timestamp, err error) {
	g, id := c.gateway, c.age.ID
	if id.ReadOnly() && c.hold {
		return 0, txn.Invalid.Errorf("transaction %s is read-only, and has nothing to prepare", id)
	} else if id.ReadOnly() {
		c.end(&ending{at: id.Birth()})
		return id.Birth(), nil
	}
	if err = g.routed(ctx, func(topology *catalog.Topology) error { return c.route(ctx, topology) }); err == nil {
		err = g.mayCommit(ctx, c.parts, c.decider)
	}
	if err != nil {
		c.abort(err)
		return 0, err
	}

	g.Failpoints.Hit(failpoint.GatewayBeforeSeal, 0, id)
	send, err := c.readyToDecide(ctx)
	if err != nil {
		return 0, c.fail(ctx, err)
	}

	// From here on, only the decider's log can say that the commit failed.
	outcome, err := c.decide(ctx, send)
	if err != nil {
		err = txn.UnknownOutcome(id, err)
	} else {
		g.Failpoints.Hit(failpoint.GatewayAfterDecision, 0, id)
		at, err = outcome.Result(id)
		if outcome.Verdict == txn.Forgotten {
			err = txn.UnknownOutcome(id, err)
		} else if outcome.Cause == txn.CauseLimit {
			err = txn.TooLarge.Errorf("%s", outcome.Reason).Because(outcome.Cause, nil)
		}
	}
	c.end(&ending{at: at, err: err})
	if err != nil && !txn.IsPrepared(err) {
		c.release()
	} else {
		c.releaseBystanders()
	}
	if err == nil && c.large {
		c.awaitPieces(ctx, *outcome)
	}
	return at, err
}

// releaseBystanders frees the locks on the shards that took no part in the commit.
func (c *commitment) releaseBystanders() {
	// A shard that decides by itself returns no token, but has taken part.
	bystanders := slices.DeleteFunc(c.unheard(), func(i txn.GroupID) bool { return i == c.decider.ID })
	if len(bystanders) > 0 {
		c.releaseAt(bystanders)
	}
}

// route finds the participants, and the group that decides.
func (c *commitment) route(ctx context.Context, topology *catalog.Topology) (err error) {
	if c.parts, err = c.participants(topology); err != nil {
		return err
	}
	c.large = false
	if c.alone() {
		if c.large, err = c.gateway.isLarge(ctx, c.parts[0]); err != nil {
			return err
		}
	}
	switch {
	case !c.alone():
		c.decider = topology.CoordinatorOf(c.age.ID)
	case c.parts[0].group != nil:
		c.decider = c.parts[0].group
	default:
		c.decider = topology.Group(c.parts[0].shard)
	}
	if c.decider == nil {
		return txn.Aborted.Errorf("the shard that it read has been merged away").Because(txn.CauseLocksLost, nil)
	}
	return nil
}

func (c *commitment) decide(ctx context.Context, send func() (*txn.Decided, error)) (*txn.Outcome, error) {
	sent := c.trace.Now()
	decided, err := send()
	if err != nil {
		return c.giveUp(ctx, err)
	}
	c.trace.Include(sent, decided.Spans)
	return &decided.Outcome, nil
}

// mayCommit refuses, while that can still be said to have applied nothing, a
// commit that would fill a disk or go to a group without a leader.
func (g *Gateway) mayCommit(ctx context.Context, parts []*participant, decider *catalog.Group) error {
	if node := g.Monitor.DiskLow(); node != 0 && slices.ContainsFunc(parts, func(p *participant) bool {
		return slices.ContainsFunc(p.writes, func(w txn.Write) bool { return w.Op == txn.Put || w.Op == txn.Add })
	}) {
		return txn.NoSpace.Errorf("node %d is short of disk space; puts are refused until some is freed, while reads and deletes go on", node)
	}
	for _, group := range []*catalog.Group{decider, &g.topology().Catalog} {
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
func (c *commitment) readyToDecide(ctx context.Context) (func() (*txn.Decided, error), error) {
	g, id := c.gateway, c.age.ID
	lockers := slices.DeleteFunc(slices.Clone(c.parts), func(p *participant) bool { return len(p.writes) == 0 })
	if err := c.stage(ctx, lockers); err != nil {
		return nil, err
	}
	if c.alone() {
		req := &shard.CommitRequest{Txn: c.claim(c.parts[0].shard), Writes: c.chunk(c.parts[0].writes), Trace: c.trace != nil}
		return func() (*txn.Decided, error) { return shard.Commit.Call(ctx, g.Router.To(c.decider.ID), req) }, nil
	}

	if err := c.seal(ctx, lockers); err != nil {
		return nil, err
	}
	g.Failpoints.Hit(failpoint.GatewayAfterSeal, 0, id)
	at, err := c.timestamp(ctx)
	if err != nil {
		return nil, err
	}
	g.Failpoints.Hit(failpoint.GatewayAfterTimestamp, 0, id)

	req := &coordinator.CommitRequest{ID: id, Timestamp: at, Hold: c.hold, Trace: c.trace != nil}
	for _, p := range c.parts {
		req.Participants = append(req.Participants,
			coordinator.Participant{Shard: p.shard, Token: c.claim(p.shard).Token, Writes: p.span})
	}
	return func() (*txn.Decided, error) { return coordinator.Commit.Call(ctx, g.Router.To(c.decider.ID), req) }, nil
}

// timestamp is taken while every lock is held, so timestamp order is the serial
// order. An optimistic transaction that only read stands at its snapshot.
func (c *commitment) timestamp(ctx context.Context) (txn.Timestamp, error) {
	if at := txn.Timestamp(c.readAt.Load()); at != 0 && len(c.parts) == 0 {
		return at, nil
	}
	start := c.trace.Now()
	at, err := c.gateway.OracleClient.Next(ctx)
	c.trace.End(txn.Span{Stage: txn.StageTimestamp, Start: start, Failed: err != nil})
	return at, err
}

func (c *commitment) chunk(writes []txn.Write) shard.Writes {
	return shard.Writes{List: writes, ReadAt: txn.Timestamp(c.readAt.Load())}
}

// note returns what takes in the answers to one round of lock requests.
func (c *commitment) note(stage txn.Stage, parts []*participant) func(int, *shard.LockReply, error) {
	start := c.trace.Now()
	return func(i int, reply *shard.LockReply, err error) {
		p := parts[i]
		span := txn.Span{Stage: stage, Group: p.shard, Start: start, Failed: true}
		if err == nil {
			c.granted(p.shard, reply.Token)
			p.sealed, p.unmet = reply.Sealed, reply.Unmet
			span.Index, span.Failed = reply.Index, p.unmet != nil || stage == txn.StageSeal && !p.sealed
		}
		c.trace.End(span)
	}
}

// stage logs all but the last chunk of each shard's writes.
func (c *commitment) stage(ctx context.Context, lockers []*participant) error {
	for number := 0; ; number++ {
		var large []*participant
		var chunks []rpc.Leg[shard.StageRequest]
		for _, p := range lockers {
			if head, rest := txn.ChunkChains(p.writes); len(rest) > 0 {
				req := &shard.StageRequest{Txn: c.claim(p.shard), Number: number, Writes: c.chunk(head)}
				p.writes, large = rest, append(large, p)
				chunks = append(chunks, rpc.Leg[shard.StageRequest]{Group: p.shard, Request: req, Unbatched: true})
			}
		}
		if len(large) == 0 {
			return nil
		}
		if err := c.gateway.stages.Each(ctx, chunks, c.note(txn.StageChunk, large)); err != nil {
			return err
		}
	}
}

// seal tries everywhere without waiting. If any shard would wait, it unseals
// all, gets the locks, and seals again. It returns a condition that is unmet.
func (c *commitment) seal(ctx context.Context, lockers []*participant) error {
	for _, step := range []shard.SealStep{shard.TrySeal, shard.Unseal, shard.Reseal} {
		stage := txn.StageSeal
		if step == shard.Unseal {
			stage = txn.StageWait
		}
		seals := make([]rpc.Leg[shard.SealRequest], len(lockers))
		for i, p := range lockers {
			req := &shard.SealRequest{Txn: c.claim(p.shard), Step: step, Writes: c.chunk(p.writes)}
			seals[i] = rpc.Leg[shard.SealRequest]{Group: p.shard, Request: req, Unbatched: req.Slow()}
		}
		if err := c.gateway.seals.Each(ctx, seals, c.note(stage, lockers)); err != nil {
			return err
		}
		if step == shard.Unseal || slices.ContainsFunc(lockers, func(p *participant) bool { return !p.sealed }) {
			continue
		}
		if i := slices.IndexFunc(lockers, func(p *participant) bool { return p.unmet != nil }); i >= 0 {
			return lockers[i].unmet
		}
		return nil
	}
	return txn.Aborted.Errorf("it could not be sealed")
}

// giveUpTime fits within the time that a cancelled client waits for its answer.
const giveUpTime = rpc.CancelGrace - 250*time.Millisecond

// giveUp settles a commit that was sent and not answered.
func (c *commitment) giveUp(ctx context.Context, cause error) (*txn.Outcome, error) {
	abort := txn.Aborting(cause)
	if ctx.Err() != nil {
		abort.Reason, abort.Cause = "its commit was cancelled, or ran out of time, while waiting for a lock or a leader", txn.CauseCancelled
	}
	limited, cancel := context.WithTimeout(c.gateway.Tasks.Context(), giveUpTime)
	defer cancel()
	reply, err := c.gateway.fence(limited, c.decider.ID, c.alone(), &shard.FenceRequest{Decision: shard.Decision{ID: c.age.ID, Outcome: abort}})
	if err != nil {
		return nil, cause
	}
	return &reply.Outcome, nil
}
