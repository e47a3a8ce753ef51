package shard

import (
	"context"
	"slices"

	"github.com/kvd-db/kvd/internal/storage/mvcc"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// The requests of a bundle are served one after another, so none may wait for
// another transaction: that could be the next one in the bundle. Those that may
// read the disk do so side by side.

func (l *leader) bundledGet(ctx context.Context, req *GetRequest) rpc.Later[GetReply] {
	if req.View.Txn == nil {
		return func() (*GetReply, error) { return nil, rpc.ErrDeclined }
	}
	get := func() (*GetReply, error) {
		hasty := *req
		hasty.View.hasty = true
		return l.get(ctx, &hasty)
	}
	if l.remembers(req.Keys) {
		return get
	}
	return aside(l.config.Tasks, get)
}

func (l *leader) remembers(keys [][]byte) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return !slices.ContainsFunc(keys, func(key []byte) bool {
		_, known := l.remembered(key, mvcc.Latest)
		return !known
	})
}

func (l *leader) bundledSeal(ctx context.Context, req *SealRequest) rpc.Later[LockReply] {
	if req.Slow() || l.predates(req.Txn.Age.ID) {
		return func() (*LockReply, error) { return nil, rpc.ErrDeclined }
	}
	seal := func() (*LockReply, error) { return l.seal(ctx, req) }
	if plain(req.Writes.List) {
		return seal
	}
	return aside(l.config.Tasks, seal)
}

// aside starts serve now, on a goroutine of its own.
func aside[R any](group *tasks.Group, serve rpc.Later[R]) rpc.Later[R] {
	var reply *R
	var err error
	done := make(chan struct{})
	if !group.Go(func() {
		defer close(done)
		reply, err = serve()
	}) {
		return serve
	}
	return func() (*R, error) {
		<-done
		return reply, err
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
