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

// maxLead is how far ahead of the cluster's time an id may be born. A fence for
// a later one would never fall below a floor, and so never be forgotten.
const maxLead = 24 * time.Hour

// newsTime is how long a node or a coordinator that was just added takes to be known.
const newsTime = 500 * time.Millisecond

func (g *Gateway) serveResolve(ctx context.Context, _ rpc.Header, req *wire.ResolveRequest) (*wire.Stamp, error) {
	at, err := g.resolve(ctx, req.ID, req.Hint)
	if err != nil && txn.CodeOf(err) == txn.ConditionFailed {
		err = txn.Aborted.Recode(err).Because(txn.CauseCondition, txn.AsError(err).Key)
	}
	if errors.Is(err, txn.Aborted) || req.ID.ReadOnly() {
		// If it is still open, there is no point in keeping it. A Go client may
		// have opened it on another node than its id names.
		limited, cancel := context.WithTimeout(ctx, releaseTime)
		defer cancel()
		nodes := g.topology().Nodes
		_ = g.Tasks.Each(len(nodes), func(i int) error {
			_, err := wire.Rollback.Call(limited, g.Peers.To(nodes[i].ID, 0), &wire.RollbackRequest{ID: req.ID, Unsent: true, Resolved: true})
			return err
		})
	}
	return &wire.Stamp{Timestamp: at}, unavailable(err)
}

// checkID refuses an id that this cluster cannot have made.
func (g *Gateway) checkID(ctx context.Context, id txn.ID) error {
	t, now := g.topology(), g.Monitor.Now()
	known := func() bool { return id.Home() <= t.LastNode && t.CoordinatorOf(id) != nil }
	if !known() {
		t = g.Directory.Await(ctx, t.Version, newsTime)
	}
	if !known() || id.Home() == 0 || now != 0 && id.Birth() > now.Add(maxLead) {
		return txn.Invalid.Errorf("transaction %s is unknown: it was not begun on this cluster", id)
	}
	return nil
}

// resolve fences the transaction in every group that could commit it: its
// coordinator, and each shard that could do so alone. It has committed if any
// of them says so, and is aborted only when all of them have logged that.
//
// Shards made later inherit the fence. One made earlier is in the topology, if
// that has the generation which each shard answers with.
func (g *Gateway) resolve(ctx context.Context, id txn.ID, hint []byte) (txn.Timestamp, error) {
	if err := g.checkID(ctx, id); err != nil {
		return 0, err
	}
	if id.ReadOnly() {
		return id.Birth(), nil
	}
	g.Failpoints.Hit(failpoint.GatewayBeforeFence, 0, id)
	var best txn.Outcome
	err := g.routed(ctx, func(t *catalog.Topology) (err error) {
		if len(hint) > 0 {
			var inherited bool
			if best, inherited, err = g.fenceAll(ctx, t, id, []catalog.Shard{*t.ShardOf(hint)}); err != nil || final(best) || !inherited {
				return err
			}
		}
		best, _, err = g.fenceAll(ctx, t, id, slices.Concat(t.Shards, t.Retired))
		if !final(best) && id.Birth() <= t.Forgotten {
			best = txn.Outcome{Verdict: txn.Forgotten}
		}
		return err
	})
	g.Failpoints.Hit(failpoint.GatewayAfterFence, 0, id)
	if err != nil {
		return 0, err
	}
	return best.Result(id)
}

// fenceAll returns the answer to believe among those of the shards and the
// coordinator, and whether one of them had its keys from a shard that may have
// committed the transaction.
func (g *Gateway) fenceAll(ctx context.Context, t *catalog.Topology, id txn.ID, shards []catalog.Shard) (best txn.Outcome, inherited bool, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	replies := make([]shard.FenceReply, len(shards)+1)
	err = g.Tasks.Each(len(replies), func(n int) error {
		isShard, group := n < len(shards), t.CoordinatorOf(id)
		if isShard {
			group = &shards[n].Group
		}
		reply, err := g.fence(ctx, group.ID, isShard, &shard.FenceRequest{Decision: shard.Decision{ID: id}, Lasting: true})
		if err != nil {
			return err
		}
		if replies[n] = *reply; final(reply.Outcome) {
			cancel()
		} else if isShard && reply.Generation != shards[n].Generation {
			return txn.Moved.Errorf("%s is being split or merged", group.Name)
		}
		return nil
	})
	best = slices.MaxFunc(replies, func(a, b shard.FenceReply) int { return weight(a.Outcome) - weight(b.Outcome) }).Outcome
	if final(best) {
		err = nil
	}
	return best, slices.ContainsFunc(replies, func(r shard.FenceReply) bool { return id.Birth() <= r.Inherited }), err
}

// final reports whether one group's answer makes the others' needless. A
// transaction that was ever held can commit nowhere but at its coordinator.
func final(o txn.Outcome) bool {
	return o.Verdict == txn.Commit || o.Verdict == txn.AwaitsCaller || o.Cause == txn.CauseCaller
}

// weight ranks the answers to fences by which one to believe.
func weight(o txn.Outcome) int {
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

// unanswered reports whether a search for an outcome failed to reach some group.
func unanswered(err error) bool { return errors.Is(unavailable(err), txn.Unavailable) }

// settled returns the ending of a transaction that cannot be reached open. A
// caller that has given up still gets a moment's effort at a definite answer.
func (g *Gateway) settled(ctx context.Context, id txn.ID) *ending {
	if ctx.Err() != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(g.Tasks.Context(), giveUpTime)
		defer cancel()
	}
	at, err := g.resolve(ctx, id, nil)
	if err != nil && unanswered(err) {
		err = txn.UnknownOutcome(id, err)
	}
	return &ending{at: at, err: err}
}
