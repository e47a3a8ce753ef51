package gateway

import (
	"context"
	"errors"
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

// maxBirthAhead is how far ahead of the cluster's time an id may be born. A fence for
// a later id would never fall below a floor, and so would never be forgotten.
const maxBirthAhead = 24 * time.Hour

// topologyDelay is how long this node may take to hear of a new node or coordinator.
const topologyDelay = 500 * time.Millisecond

func (g *Gateway) serveResolve(ctx context.Context, _ rpc.Header, req *wire.ResolveRequest) (*wire.Stamp, error) {
	at, err := g.resolve(ctx, req.ID, req.Hint)
	if err != nil && txn.CodeOf(err) == txn.ConditionFailed {
		err = txn.Aborted.Recode(err).Because(txn.CauseCondition, txn.AsError(err).Key)
	}
	if errors.Is(err, txn.Aborted) || req.ID.ReadOnly() {
		g.closeEverywhere(ctx, req.ID)
	}
	return &wire.Stamp{Timestamp: at}, unavailable(err)
}

// closeEverywhere ends a resolved transaction that may still be open. It asks every
// node, since a Go client may have opened it on another node than its id names.
func (g *Gateway) closeEverywhere(ctx context.Context, id txn.ID) {
	ctx, cancel := context.WithTimeout(ctx, releaseTime)
	defer cancel()
	nodes := g.topology().Nodes
	_ = g.Tasks.Each(len(nodes), func(i int) error {
		_, err := wire.Rollback.Call(ctx, g.Peers.To(nodes[i].ID, 0), &wire.RollbackRequest{ID: id, Unsent: true, Resolved: true})
		return err
	})
}

// checkID refuses an id that this cluster cannot have made. That answer is final, so
// it never rests on this node's own topology or time, which may be out of date.
func (g *Gateway) checkID(ctx context.Context, id txn.ID) error {
	errForeign := func() error {
		return txn.Invalid.Errorf("transaction %s is unknown: it was not begun on this cluster", id)
	}
	if id.Origin() == 0 {
		return errForeign()
	}
	if !canHaveMade(g.topology(), id) {
		latest, err := g.latestTopology(ctx)
		if err != nil {
			return err
		}
		if !canHaveMade(latest, id) {
			return errForeign()
		}
	}
	if now := g.Monitor.Now(); now != 0 && id.Birth() > now.Add(maxBirthAhead) {
		issued, err := g.OracleClient.Next(ctx)
		if err != nil {
			return err
		}
		if id.Birth() > issued.Add(maxBirthAhead) {
			return errForeign()
		}
	}
	return nil
}

// canHaveMade reports whether a topology knows the node and the coordinator that an id names.
func canHaveMade(t *catalog.Topology, id txn.ID) bool {
	return id.Origin() <= t.LastNode && t.CoordinatorOf(id) != nil
}

// latestTopology returns a topology that is no older than the call.
func (g *Gateway) latestTopology(ctx context.Context) (*catalog.Topology, error) {
	version, err := g.LatestVersion(ctx)
	if err != nil {
		return nil, err
	}
	t := g.Directory.Await(ctx, version-1, topologyDelay)
	if t.Version < version {
		return nil, txn.Unavailable.Errorf("this node has yet to hear of version %d of the topology", version)
	}
	return t, nil
}

// resolve fences the transaction in every group that could commit it: its
// coordinator, and each shard that could commit it in one phase. It has committed
// if any of them says so, and is aborted only when all of them have logged an abort.
//
// A shard that is made after the fence inherits it. A shard that was made before
// is in the topology, provided that every shard answers with the generation that
// the topology gives it.
func (g *Gateway) resolve(ctx context.Context, id txn.ID, hint []byte) (txn.Timestamp, error) {
	if err := g.checkID(ctx, id); err != nil {
		return 0, err
	}
	if id.ReadOnly() {
		return id.Birth(), nil
	}
	g.Failpoints.Hit(failpoint.GatewayBeforeFence, 0, id)
	var outcome txn.Outcome
	err := g.retryMoved(ctx, func(t *catalog.Topology) (err error) {
		outcome, err = g.resolveIn(ctx, t, id, hint)
		return err
	})
	g.Failpoints.Hit(failpoint.GatewayAfterFence, 0, id)
	if err != nil {
		return 0, err
	}
	return outcome.Result(id)
}

// resolveIn is one attempt of resolve, with one topology. A hint is a key that the
// transaction wrote. Only the shard of that key could commit it in one phase, unless
// the key may have been on another shard since the transaction's birth.
func (g *Gateway) resolveIn(ctx context.Context, t *catalog.Topology, id txn.ID, hint []byte) (txn.Outcome, error) {
	if len(hint) > 0 {
		best, inherited, err := g.fenceAll(ctx, t, id, []catalog.Shard{*t.ShardOf(hint)})
		if err != nil || final(best) || !inherited {
			return best, err
		}
	}
	best, _, err := g.fenceAll(ctx, t, id, slices.Concat(t.Shards, t.Retired))
	if !final(best) && id.Birth() <= t.Forgotten {
		best = txn.Outcome{Verdict: txn.Forgotten}
	}
	return best, err
}

// fenceAll fences the transaction at the shards and at its coordinator, and returns
// the answer to believe. inherited says that one of the shards has a predecessor that
// may have committed the transaction.
func (g *Gateway) fenceAll(ctx context.Context, t *catalog.Topology, id txn.ID, shards []catalog.Shard) (best txn.Outcome, inherited bool, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	replies := make([]shard.FenceReply, len(shards)+1)
	err = g.Tasks.Each(len(replies), func(n int) error {
		group := t.CoordinatorOf(id)
		isShard := n < len(shards)
		if isShard {
			group = &shards[n].Group
		}
		reply, err := g.fence(ctx, group.ID, isShard, &shard.FenceRequest{Decision: shard.Decision{ID: id}, Lasting: true})
		if err != nil {
			return err
		}
		replies[n] = *reply
		if final(reply.Outcome) {
			cancel()
		} else if isShard && reply.Generation != shards[n].Generation {
			return errReshaping(group)
		}
		return nil
	})
	best = slices.MaxFunc(replies, func(a, b shard.FenceReply) int { return precedence(a.Outcome) - precedence(b.Outcome) }).Outcome
	if final(best) {
		err = nil
	}
	inherited = slices.ContainsFunc(replies, func(r shard.FenceReply) bool { return id.Birth() <= r.Inherited })
	return best, inherited, err
}

// final reports whether one group's answer makes the others' needless. A transaction
// that has ever awaited its caller can commit nowhere but at its coordinator.
func final(o txn.Outcome) bool {
	return o.Verdict == txn.Commit || o.Verdict == txn.AwaitsCaller || o.Cause == txn.CauseCaller
}

// precedence ranks the answers to fences. The highest is the answer to believe.
func precedence(o txn.Outcome) int {
	switch {
	case o.Verdict == txn.Commit:
		return 4
	case final(o):
		return 3
	case o.Verdict == txn.Forgotten:
		return 2
	case o.Reason != "":
		return 1
	}
	return 0
}

// fence logs an abort at a shard or a coordinator, unless the group has an outcome
// already. It returns the outcome that stands there.
func (g *Gateway) fence(ctx context.Context, group txn.GroupID, isShard bool, req *shard.FenceRequest) (*shard.FenceReply, error) {
	if isShard {
		return shard.Fence.Call(ctx, g.Router.To(group), req)
	}
	d := req.Decision
	outcome, err := coordinator.Fence.Call(ctx, g.Router.To(group), &coordinator.OutcomeRequest{ID: d.ID, Reason: d.Outcome.Reason, Cause: d.Outcome.Cause})
	if err != nil {
		return nil, err
	}
	return &shard.FenceReply{Outcome: *outcome}, nil
}

// unanswered reports whether a request failed because some group could not be reached.
func unanswered(err error) bool { return errors.Is(unavailable(err), txn.Unavailable) }

// resolvedEnding resolves a transaction, and returns how it ended. Even if the caller
// has given up, it tries briefly for a definite answer.
func (g *Gateway) resolvedEnding(ctx context.Context, id txn.ID) *ending {
	if ctx.Err() != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(g.Tasks.Context(), lastEffortTime)
		defer cancel()
	}
	at, err := g.resolve(ctx, id, nil)
	return endingOf(id, at, err)
}
