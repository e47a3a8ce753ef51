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
// another transaction, whose request could be the next in the bundle. A request that
// would wait is declined, and its sender repeats it as a call of its own. The requests
// that may read the disk run in parallel.

func (l *leader) bundledGet(ctx context.Context, req *GetRequest) rpc.Later[GetReply] {
	if req.View.Txn == nil {
		return func() (*GetReply, error) { return nil, rpc.ErrDeclined }
	}
	get := func() (*GetReply, error) {
		bundled := *req
		bundled.View.noWait = true
		return l.get(ctx, &bundled)
	}
	if l.remembers(req.Keys) {
		return get
	}
	return inParallel(l.config.Tasks, get)
}

func (l *leader) remembers(keys [][]byte) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return !slices.ContainsFunc(keys, func(key []byte) bool {
		_, known := l.rememberedLocked(key, mvcc.Latest)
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
	return inParallel(l.config.Tasks, seal)
}

// inParallel starts serve now, on a goroutine of its own.
func inParallel[R any](group *tasks.Group, serve rpc.Later[R]) rpc.Later[R] {
	var reply *R
	var err error
	done := make(chan struct{})
	started := group.Go(func() {
		defer close(done)
		reply, err = serve()
	})
	if !started {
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
