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
	external bool // It is an external prepare, which leaves the decision to the caller.
	large    bool // It has one shard, and changes too many keys there for one entry.
	trace    *txn.Tracer
	parts    []*participant
	decider  *catalog.Group // the coordinator, or the shard of a one-phase commit
}

// onePhase reports whether the only shard decides by itself.
func (c *commitment) onePhase() bool { return len(c.parts) == 1 && !c.external && !c.large }

// commit ends the transaction, one way or another. If the transaction now awaits its
// caller, the error is the one that txn.IsPrepared matches.
func (t *transaction) commit(ctx context.Context, req *wire.CommitRequest) (*wire.CommitReply, error) {
	c := &commitment{transaction: t, external: req.External, trace: txn.NewTracer(req.Trace)}
	at, err := c.run(ctx)
	if err != nil && req.Trace {
		traced := *txn.AsError(err)
		traced.Spans = c.trace.Spans()
		err = &traced
	}
	return &wire.CommitReply{Timestamp: at, Spans: c.trace.Spans()}, err
}

// run is the gateway's side of the protocol.
func (c *commitment) run(ctx context.Context) (txn.Timestamp, error) {
	g, id := c.gateway, c.age.ID
	if id.ReadOnly() {
		return c.endReadOnly()
	}
	if err := c.plan(ctx); err != nil {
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
		c.finish(0, err)
		return 0, err
	}
	g.Failpoints.Hit(failpoint.GatewayAfterDecision, 0, id)

	at, err := commitResult(id, outcome)
	c.finish(at, err)
	if err == nil && c.large {
		c.awaitPieces(ctx, *outcome)
	}
	return at, err
}

// endReadOnly commits a read-only transaction, which stands at its snapshot.
func (c *commitment) endReadOnly() (txn.Timestamp, error) {
	id := c.age.ID
	if c.external {
		return 0, txn.Invalid.Errorf("transaction %s is read-only, and has nothing to prepare", id)
	}
	c.end(&ending{at: id.Birth()})
	return id.Birth(), nil
}

// commitResult turns the decider's outcome into the answer to a commit.
func commitResult(id txn.ID, outcome *txn.Outcome) (txn.Timestamp, error) {
	at, err := outcome.Result(id)
	switch {
	case outcome.Verdict == txn.Forgotten:
		return at, txn.UnknownOutcome(id, err)
	case outcome.Cause == txn.CauseLimit:
		return at, txn.TooLarge.Errorf("%s", outcome.Reason).Because(outcome.Cause, nil)
	default:
		return at, err
	}
}

// finish ends a transaction whose commit was sent. If it has committed or is
// prepared, the protocol frees its locks at the participants.
func (c *commitment) finish(at txn.Timestamp, err error) {
	c.end(&ending{at: at, err: err})
	if err == nil || txn.IsPrepared(err) {
		c.releaseNonParticipants()
	} else {
		c.release()
	}
}

// releaseNonParticipants frees the locks on the shards that took no part in the commit.
func (c *commitment) releaseNonParticipants() {
	// A shard that decides by itself returns no token, but has taken part.
	others := slices.DeleteFunc(c.shardsWithoutToken(), func(i txn.GroupID) bool { return i == c.decider.ID })
	if len(others) > 0 {
		c.releaseAt(others)
	}
}

// decide sends the commit to the decider, and returns the outcome that the decider
// has logged. If it fails, the outcome is unknown.
func (c *commitment) decide(ctx context.Context, send func() (*txn.Decided, error)) (*txn.Outcome, error) {
	sent := c.trace.Now()
	decided, err := send()
	if err != nil {
		return c.fenceUnanswered(ctx, err)
	}
	c.trace.Include(sent, decided.Spans)
	return &decided.Outcome, nil
}

// readyToDecide does all that comes before the decisive request, and returns
// the function that sends it.
func (c *commitment) readyToDecide(ctx context.Context) (func() (*txn.Decided, error), error) {
	g, id := c.gateway, c.age.ID
	// The lockers are the participants that have locks left to take.
	lockers := slices.DeleteFunc(slices.Clone(c.parts), func(p *participant) bool { return len(p.writes) == 0 })
	if err := c.stage(ctx, lockers); err != nil {
		return nil, err
	}
	if c.onePhase() {
		req := &shard.CommitRequest{Txn: c.txnRef(c.parts[0].shard), Writes: c.chunk(c.parts[0].writes), Trace: c.trace != nil}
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

	req := &coordinator.CommitRequest{ID: id, Timestamp: at, External: c.external, Trace: c.trace != nil}
	for _, p := range c.parts {
		req.Participants = append(req.Participants,
			coordinator.Participant{Shard: p.shard, Token: c.txnRef(p.shard).Token, Writes: p.span})
	}
	return func() (*txn.Decided, error) { return coordinator.Commit.Call(ctx, g.Router.To(c.decider.ID), req) }, nil
}

// timestamp returns the commit's timestamp. It is called while every lock is held, so
// timestamp order is the serial order. An optimistic transaction that only read
// stands at its snapshot.
func (c *commitment) timestamp(ctx context.Context) (txn.Timestamp, error) {
	if at := txn.Timestamp(c.readAt.Load()); at != 0 && len(c.parts) == 0 {
		return at, nil
	}
	start := c.trace.Now()
	at, err := c.gateway.OracleClient.Next(ctx)
	c.trace.End(txn.Span{Stage: txn.StageTimestamp, Start: start, Failed: err != nil})
	return at, err
}

// lastEffortTime bounds a last attempt to learn an outcome. It fits within the time
// that a cancelled client waits for its answer.
const lastEffortTime = rpc.CancelGrace - 250*time.Millisecond

// fenceUnanswered resolves a commit that was sent and not answered, by fencing it at
// its decider. If the decider does not answer the fence either, it returns cause.
func (c *commitment) fenceUnanswered(ctx context.Context, cause error) (*txn.Outcome, error) {
	abort := txn.Aborting(cause)
	if ctx.Err() != nil {
		abort.Reason = "its commit was cancelled, or ran out of time, while waiting for a lock or a leader"
		abort.Cause = txn.CauseCancelled
	}
	limited, cancel := context.WithTimeout(c.gateway.Tasks.Context(), lastEffortTime)
	defer cancel()
	reply, err := c.gateway.fence(limited, c.decider.ID, c.onePhase(), &shard.FenceRequest{Decision: shard.Decision{ID: c.age.ID, Outcome: abort}})
	if err != nil {
		return nil, cause
	}
	return &reply.Outcome, nil
}
