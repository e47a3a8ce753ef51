package shard

import (
	"context"
	"slices"

	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// The requests of a bundle are served one after another, so none may wait for
// another transaction: that could be the next one in the bundle.

func (l *leader) bundledGet(ctx context.Context, req *GetRequest) rpc.Later[GetReply] {
	return func() (*GetReply, error) {
		if req.View.Claim == nil {
			return nil, rpc.ErrDeclined
		}
		hasty := *req
		hasty.View.hasty = true
		return l.get(ctx, &hasty)
	}
}

func (l *leader) bundledSeal(ctx context.Context, req *SealRequest) rpc.Later[LockReply] {
	return func() (*LockReply, error) {
		if req.Slow() {
			return nil, rpc.ErrDeclined
		}
		return l.seal(ctx, req)
	}
}

// Slow reports whether the request may wait for a lock, or read a whole range.
func (r *SealRequest) Slow() bool {
	return r.Step == Unseal || slices.ContainsFunc(r.Writes.List, func(w txn.Write) bool { return w.Op == txn.RangeUnchanged })
}

// try takes a lock if that needs no wait. The caller holds mu, and h is not waiting.
func (l *leader) try(h *holder, lock txn.Lock) bool {
	if l.locks.Afford(&h.Holder, lock) == nil && l.locks.Acquire(&h.Holder, lock) {
		return true
	}
	l.locks.Cancel(&h.Holder)
	return false
}
