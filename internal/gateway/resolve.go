package gateway

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/kvd-db/kvd/coordinator"
	"github.com/kvd-db/kvd/internal/catalog"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// maxLead is how far ahead of the cluster's time an id may be born. A fence for
// a later one would never fall below a floor, and so never be forgotten.
const maxLead = 24 * time.Hour

func (g *Gateway) serveResolve(ctx context.Context, _ rpc.Header, req *wire.ResolveRequest) (*wire.Stamp, error) {
	at, err := g.resolve(ctx, req.ID, req.Hint)
	if err != nil && txn.CodeOf(err) == txn.ConditionFailed {
		err = txn.Aborted.Errorf("%s", txn.Detail(err)).Because(txn.CauseCondition, txn.AsError(err).Key)
	}
	if errors.Is(err, txn.Aborted) || req.ID.ReadOnly() {
		// If it is still open, there is no point in keeping it. A Go client may
		// have opened it on another node than its id names.
		limited, cancel := context.WithTimeout(ctx, releaseTime)
		defer cancel()
		_ = g.Tasks.Each(len(g.Topology.Nodes), func(i int) error {
			_, err := wire.Rollback.Call(limited, g.Peers.To(g.Topology.Nodes[i].ID, 0), &wire.RollbackRequest{ID: req.ID, Unsent: true, Resolved: true})
			return err
		})
	}
	return &wire.Stamp{Timestamp: at}, unavailable(err)
}

// checkID refuses an id that this cluster cannot have made.
func (g *Gateway) checkID(id txn.ID) error {
	now := g.Monitor.Now()
	if id.Home() == 0 || int(id.Home()) > len(g.Topology.Nodes) || id.Coordinator() >= len(g.Topology.Coordinators) || now != 0 && id.Birth() > now.Add(maxLead) {
		return txn.Invalid.Errorf("transaction %s is unknown: it was not begun on this cluster", id)
	}
	return nil
}

// resolve fences the transaction in every group that could commit it: its
// coordinator, and each shard that could do so alone. It has committed if any
// of them says so, and is aborted only when all of them have logged that.
func (g *Gateway) resolve(ctx context.Context, id txn.ID, hint []byte) (txn.Timestamp, error) {
	if err := g.checkID(id); err != nil {
		return 0, err
	}
	if id.ReadOnly() {
		return id.Birth(), nil
	}
	shards := g.Topology.Shards
	if len(hint) > 0 {
		shards = []catalog.Shard{shards[g.Topology.ShardOf(hint)]}
	}
	g.Failpoints.Hit(failpoint.GatewayBeforeFence, 0, id)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes := make([]txn.Outcome, len(shards)+1)
	err := g.Tasks.Each(len(outcomes), func(n int) error {
		group := g.Topology.CoordinatorOf(id).ID
		if n < len(shards) {
			group = shards[n].ID
		}
		outcome, err := g.fence(ctx, id, n < len(shards), group, txn.Outcome{})
		if err != nil {
			return err
		}
		if outcomes[n] = *outcome; final(*outcome) {
			cancel()
		}
		return nil
	})
	g.Failpoints.Hit(failpoint.GatewayAfterFence, 0, id)
	best := slices.MaxFunc(outcomes, func(a, b txn.Outcome) int { return weight(a) - weight(b) })
	if err != nil && !final(best) {
		return 0, err
	}
	return best.Result(id)
}

// final reports whether one group's answer makes the others' needless. A
// transaction that was ever held can commit nowhere but at its coordinator.
func final(o txn.Outcome) bool {
	return o.Verdict == txn.Commit || o.Verdict == txn.Held || o.Cause == txn.CauseCaller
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

func (g *Gateway) fence(ctx context.Context, id txn.ID, isShard bool, group txn.GroupID, abort txn.Outcome) (*txn.Outcome, error) {
	if isShard {
		return shard.Fence.Call(ctx, g.Router.To(group), &shard.Decision{ID: id, Outcome: abort})
	}
	return coordinator.Fence.Call(ctx, g.Router.To(group), &coordinator.Question{ID: id, Reason: abort.Reason, Cause: abort.Cause})
}

// settled returns the ending of a transaction that cannot be reached open. A
// caller that has given up still gets a moment's effort at a definite answer.
func (g *Gateway) settled(ctx context.Context, id txn.ID) *ending {
	if ctx.Err() != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(g.Tasks.Context(), giveUpTime)
		defer cancel()
	}
	at, err := g.resolve(ctx, id, nil)
	if err != nil && rpc.Undelivered(err) {
		err = txn.UnknownOutcome(id, err)
	}
	return &ending{at: at, err: err}
}
