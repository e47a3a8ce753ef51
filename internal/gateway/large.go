package gateway

import (
	"context"

	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// A one-phase commit is a single entry, and its shard applies nothing else
// meanwhile. So a large transaction goes through a coordinator even if it touches
// one shard, which can then write it in pieces.

// isLarge reports whether a participant changes too many keys for a single entry.
// Only its shard knows how many lie in the ranges that it deletes.
func (g *Gateway) isLarge(ctx context.Context, p *participant) (bool, error) {
	var footprint shard.Footprint
	footprint.Add(p.writes)
	if footprint.Large() || len(footprint.Ranges) == 0 {
		return footprint.Large(), nil
	}
	reply, err := shard.Estimate.Call(ctx, g.Router.To(p.shard), new(footprint))
	switch {
	case err == nil:
		return reply.Large, nil
	case txn.CodeOf(err) == txn.Moved:
		return false, err
	case rpc.Undelivered(err):
		return false, unavailable(err)
	default:
		return false, nil // A leader that cannot estimate cannot write in pieces either.
	}
}

// awaitPieces holds back the answer to a large commit until its keys are free, as
// they are after a one-phase commit. The commit stands however the wait ends.
func (c *commitment) awaitPieces(ctx context.Context, outcome txn.Outcome) {
	req := &shard.FinishRequest{Decisions: []shard.Decision{{ID: c.age.ID, Outcome: outcome}}}
	_, _ = shard.Finish.Call(ctx, c.gateway.Router.To(c.parts[0].shard), req)
}
