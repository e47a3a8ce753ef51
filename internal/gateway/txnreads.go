package gateway

import (
	"context"
	"errors"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

func (t *transaction) get(ctx context.Context, keys [][]byte, forUpdate bool) (reply *wire.GetReply, err error) {
	if err := t.checkLockable(keyBytes(keys), forUpdate); err != nil {
		return nil, err
	}
	switch id := t.age.ID; {
	case id.ReadOnly():
		reply, err = t.gateway.getUnlocked(ctx, wire.Source{At: id.Birth()}, keys)
	case id.Optimistic():
		reply, err = t.getOptimistically(ctx, keys)
	default:
		reply, err = t.gateway.gather(ctx, keys, &t.buffer.contents, t.locking(forUpdate), t.granted)
	}
	if err != nil {
		return nil, t.failRead(ctx, err, keyBytes(keys))
	}
	t.readBytes += keyBytes(keys[:len(reply.Values)])
	return reply, nil
}

func (t *transaction) scan(ctx context.Context, q txn.Query, forUpdate bool) (_ *wire.ScanReply, err error) {
	bounds := len(q.Range.Start) + len(q.Range.End)
	if err := t.checkLockable(bounds, forUpdate); err != nil {
		return nil, err
	}
	var page txn.Page
	masked, isMasked := t.buffer.masks.leading(q, forUpdate)
	switch id := t.age.ID; {
	case id.ReadOnly():
		return t.gateway.scanUnlocked(ctx, wire.Source{At: id.Birth()}, q)
	case isMasked:
		page.Covered = masked
	case id.Optimistic():
		page, err = t.scanOptimistically(ctx, q)
	default:
		page, err = t.scanLocked(ctx, q, forUpdate)
	}
	if err == nil {
		t.buffer.mask(page, forUpdate)
		page, err = t.buffer.overlay(q, page)
	}
	if err != nil {
		return nil, t.failRead(ctx, err, bounds)
	}
	t.readBytes += bounds
	return &wire.ScanReply{Page: page}, nil
}

func (t *transaction) scanLocked(ctx context.Context, q txn.Query, forUpdate bool) (txn.Page, error) {
	i, reply, err := t.gateway.scanFirst(ctx, q, t.locking(forUpdate))
	if err != nil {
		return txn.Page{}, err
	}
	t.granted(i, reply.Token)
	return reply.Page, nil
}

// locking returns how each shard is read under the transaction's locks.
func (t *transaction) locking(forUpdate bool) func(txn.GroupID) shard.View {
	return func(i txn.GroupID) shard.View { return shard.View{Txn: new(t.txnRef(i)), ForUpdate: forUpdate} }
}

// checkLockable refuses a locking read that the transaction cannot make.
func (t *transaction) checkLockable(bytes int, forUpdate bool) error {
	switch {
	case t.age.ID.ReadOnly() && forUpdate:
		return txn.Invalid.Errorf("transaction %s is read-only, and takes no locks", t.age.ID)
	case !t.age.ID.ReadOnly() && t.readBytes+bytes > txn.MaxTxnBytes:
		return txn.TooLarge.Errorf("the transaction would lock more than the limit of 64 MiB of keys; use a scan or a snapshot")
	}
	return nil
}

func keyBytes(keys [][]byte) (size int) {
	for _, key := range keys {
		size += len(key) + txn.ItemOverhead
	}
	return size
}

// errReadCancelled tells a client that gave a read up that the step's writes are
// buffered, and that the transaction goes on.
var errReadCancelled = txn.NoReply.Errorf("the read was cancelled").Because(txn.CauseCancelled, nil)

// failRead handles a read that has failed, and ends the transaction unless it is
// read-only. If a Go client only gave the read up, that client decides whether to go
// on. Such a read returns nothing, so nothing depends on whether it got its locks.
// They count towards the limit as if it had.
func (t *transaction) failRead(ctx context.Context, err error, lockBytes int) error {
	givenUp := ctx.Err() != nil && unanswered(err) && !errors.Is(context.Cause(ctx), errRollingBack)
	switch {
	case t.age.ID.ReadOnly():
		return err
	case givenUp && t.kind == owned:
		t.readBytes += lockBytes
		return errReadCancelled
	}
	return t.fail(ctx, err)
}
