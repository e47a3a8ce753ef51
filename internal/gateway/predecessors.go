package gateway

import (
	"context"
	"slices"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// EarlierOutcome asks the shards that once had some of the keys whether they
// committed the transaction. It returns Commit, Forgotten or Undecided, and logs nothing.
//
// A shard's first key never changes, so such a shard is either retired or to the
// left of the keys. Every shard in between has taken over some of its keys too.
// The search therefore goes left, up to the first shard that has inherited
// nothing as late as the transaction's birth.
func (g *Gateway) EarlierOutcome(ctx context.Context, id txn.ID, keys txn.Range) (txn.Outcome, error) {
	var answers []txn.Outcome
	err := g.retryMoved(ctx, func(t *catalog.Topology) error {
		answers = nil
		if id.Birth() <= t.Forgotten {
			answers = append(answers, txn.Outcome{Verdict: txn.Forgotten})
		}
		searched := keys
		for _, s := range slices.Backward(t.Shards[:t.IndexOf(keys.Start)+1]) {
			reply, err := g.lookUpOutcome(ctx, &s, id)
			if err != nil {
				return err
			}
			answers = append(answers, reply.Outcome)
			searched.Start = s.Keys.Start
			if id.Birth() > reply.Inherited {
				break
			}
		}
		for _, s := range t.Retired {
			if !searched.Contains(s.Keys.Start) {
				continue
			}
			reply, err := g.lookUpOutcome(ctx, &s, id)
			if err != nil {
				return err
			}
			answers = append(answers, reply.Outcome)
		}
		return nil
	})
	for _, verdict := range []txn.Verdict{txn.Commit, txn.Forgotten} {
		for _, answer := range answers {
			if answer.Verdict == verdict {
				return answer, nil
			}
		}
	}
	return txn.Outcome{}, unavailable(err)
}

// lookUpOutcome asks one shard for the outcome that it has logged. It fails with Moved
// unless the shard is as the topology describes it.
func (g *Gateway) lookUpOutcome(ctx context.Context, s *catalog.Shard, id txn.ID) (*shard.FenceReply, error) {
	reply, err := shard.LookUp.Call(ctx, g.Router.To(s.ID), &shard.Inquiry{ID: id})
	switch {
	case err != nil && txn.CodeOf(err) == txn.Invalid:
		// Its leader does not know the method. Commits must go on during an upgrade.
		return &shard.FenceReply{}, nil
	case err == nil && reply.Generation != s.Generation:
		return nil, errReshaping(&s.Group)
	}
	return reply, err
}
