package gateway

import (
	"context"
	"slices"

	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// stage logs all but the last chunk of each shard's writes.
func (c *commitment) stage(ctx context.Context, lockers []*participant) error {
	for number := 0; ; number++ {
		var staging []*participant
		var chunks []rpc.Leg[shard.StageRequest]
		for _, p := range lockers {
			if head, rest := txn.ChunkChains(p.writes); len(rest) > 0 {
				req := &shard.StageRequest{Txn: c.txnRef(p.shard), Number: number, Writes: c.chunk(head)}
				p.writes = rest
				staging = append(staging, p)
				chunks = append(chunks, rpc.Leg[shard.StageRequest]{Group: p.shard, Request: req, Unbatched: true})
			}
		}
		if len(staging) == 0 {
			return nil
		}
		if err := c.gateway.stages.Each(ctx, chunks, c.onLockReply(txn.StageChunk, staging)); err != nil {
			return err
		}
	}
}

// seal first tries to seal at every shard without waiting. If any shard would have
// to wait, seal unseals everywhere, waits for the locks, and seals again. It fails
// if the condition of a write does not hold.
func (c *commitment) seal(ctx context.Context, lockers []*participant) error {
	if err := c.sealRound(ctx, lockers, shard.TrySeal, txn.StageSeal); err != nil {
		return err
	}
	if !allSealed(lockers) {
		if err := c.sealRound(ctx, lockers, shard.Unseal, txn.StageWait); err != nil {
			return err
		}
		if err := c.sealRound(ctx, lockers, shard.Reseal, txn.StageSeal); err != nil {
			return err
		}
		if !allSealed(lockers) {
			return txn.Aborted.Errorf("it could not be sealed")
		}
	}
	for _, p := range lockers {
		if p.unmet != nil {
			return p.unmet
		}
	}
	return nil
}

// sealRound sends one step of sealing to all the lockers at once, and traces it as stage.
func (c *commitment) sealRound(ctx context.Context, lockers []*participant, step shard.SealStep, stage txn.Stage) error {
	seals := make([]rpc.Leg[shard.SealRequest], len(lockers))
	for i, p := range lockers {
		req := &shard.SealRequest{Txn: c.txnRef(p.shard), Step: step, Writes: c.chunk(p.writes)}
		seals[i] = rpc.Leg[shard.SealRequest]{Group: p.shard, Request: req, Unbatched: req.Slow()}
	}
	return c.gateway.seals.Each(ctx, seals, c.onLockReply(stage, lockers))
}

func allSealed(lockers []*participant) bool {
	return !slices.ContainsFunc(lockers, func(p *participant) bool { return !p.sealed })
}

// onLockReply returns the function that records each answer to one round of lock requests.
func (c *commitment) onLockReply(stage txn.Stage, parts []*participant) func(int, *shard.LockReply, error) {
	start := c.trace.Now()
	return func(i int, reply *shard.LockReply, err error) {
		p := parts[i]
		span := txn.Span{Stage: stage, Group: p.shard, Start: start, Failed: true}
		if err == nil {
			c.granted(p.shard, reply.Token)
			p.sealed, p.unmet = reply.Sealed, reply.Unmet
			span.Index = reply.Index
			span.Failed = p.unmet != nil || stage == txn.StageSeal && !p.sealed
		}
		c.trace.End(span)
	}
}

// chunk returns writes as a shard takes them, with the snapshot that optimistic reads
// are validated against.
func (c *commitment) chunk(writes []txn.Write) shard.Writes {
	return shard.Writes{List: writes, ReadAt: txn.Timestamp(c.readAt.Load())}
}
