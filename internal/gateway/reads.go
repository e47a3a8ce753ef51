package gateway

import (
	"context"
	"errors"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// readTime returns the time to open a snapshot at: at, or now if that is zero.
// A time that has not been issued yet is refused, since commits could still
// appear below it.
func (g *Gateway) readTime(ctx context.Context, at txn.Timestamp) (txn.Timestamp, error) {
	fresh, err := g.OracleClient.Next(ctx)
	switch history := g.Monitor.Needs().History; {
	case err != nil:
		return 0, err
	case at == 0:
		return fresh, nil
	case at > fresh:
		return 0, txn.Invalid.Errorf("cannot read at %d, which is in the future; it is now %d", at, fresh)
	case at < fresh.Add(-history):
		return 0, txn.TooOld.Errorf("cannot read at %d; the cluster keeps %v of history", at, history)
	}
	return at, nil
}

func (g *Gateway) snapshot(ctx context.Context, _ rpc.Header, req *wire.Stamp) (*wire.Stamp, error) {
	at, err := g.readTime(ctx, req.Timestamp)
	g.snapshotHolds.add(at)
	return &wire.Stamp{Timestamp: at}, err
}

// issued checks a snapshot's time, which may have come from another node.
func (g *Gateway) issued(ctx context.Context, at txn.Timestamp) error {
	if at > g.OracleClient.Highest() {
		if fresh, err := g.OracleClient.Next(ctx); err != nil {
			return err
		} else if at > fresh {
			return txn.Invalid.Errorf("cannot read at %d, which is in the future", at)
		}
	}
	return nil
}

// viewAt is taken after the read has arrived and its time was issued, so this
// node's term can vouch for the shard's leader.
func (g *Gateway) viewAt(i txn.GroupID, source wire.Source) shard.View {
	return shard.View{At: source.At, FailOnPrepared: source.FailOnPrepared, TermAck: g.TermAck(i)}
}

func (g *Gateway) getUnlocked(ctx context.Context, source wire.Source, keys [][]byte) (*wire.GetReply, error) {
	if source.At == 0 && len(keys) != 1 {
		return nil, txn.Invalid.Errorf("reading several keys needs a snapshot or a transaction")
	}
	if err := g.issued(ctx, source.At); err != nil {
		return nil, err
	}
	if len(keys) == 1 {
		return g.getOne(ctx, source, keys)
	}
	reply, err := g.getAt(ctx, source, keys, &contents{})
	return reply, unavailable(err)
}

// getOne is the commonest request of all, and has nothing to gather.
func (g *Gateway) getOne(ctx context.Context, source wire.Source, keys [][]byte) (*wire.GetReply, error) {
	var reply *shard.GetReply
	if err := g.routed(ctx, func(topology *catalog.Topology) (err error) {
		i := topology.ShardOf(keys[0]).ID
		reply, err = shard.Get.Call(ctx, g.Router.To(i), &shard.GetRequest{View: g.viewAt(i, source), Keys: keys})
		return err
	}); err != nil {
		return nil, unavailable(err)
	}
	return &wire.GetReply{Values: reply.Values}, nil
}

func (g *Gateway) getAt(ctx context.Context, source wire.Source, keys [][]byte, own *contents) (*wire.GetReply, error) {
	return g.gather(ctx, keys, own, func(i txn.GroupID) shard.View { return g.viewAt(i, source) }, func(txn.GroupID, txn.Token) {})
}

func (g *Gateway) scanUnlocked(ctx context.Context, source wire.Source, q txn.Query) (*wire.ScanReply, error) {
	if source.At == 0 {
		return nil, txn.Invalid.Errorf("a scan needs a snapshot or a transaction")
	}
	if err := g.issued(ctx, source.At); err != nil {
		return nil, err
	}
	_, reply, err := g.scanFirst(ctx, q, func(i txn.GroupID) shard.View { return g.viewAt(i, source) })
	if err != nil {
		return nil, unavailable(err)
	}
	return &wire.ScanReply{Page: reply.Page}, nil
}

// scanFirst reads a page from the shard where q starts.
func (g *Gateway) scanFirst(ctx context.Context, q txn.Query, view func(txn.GroupID) shard.View) (from txn.GroupID, reply *shard.ScanReply, err error) {
	err = g.routed(ctx, func(topology *catalog.Topology) (err error) {
		shards := topology.ShardsOf(q.Range)
		s, first := &shards[0], q
		if q.Reverse {
			s = &shards[len(shards)-1]
		}
		from, first.Range = s.ID, q.Range.Intersect(s.Keys)
		reply, err = shard.Scan.Call(ctx, g.Router.To(from), &shard.ScanRequest{View: view(from), Query: first})
		return err
	})
	return from, reply, err
}

// mayLock refuses a locking read that the transaction cannot make.
func (t *transaction) mayLock(bytes int, forUpdate bool) error {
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

func (t *transaction) get(ctx context.Context, keys [][]byte, forUpdate bool) (reply *wire.GetReply, err error) {
	if err := t.mayLock(keyBytes(keys), forUpdate); err != nil {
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

// errReadCancelled tells a client that gave a read up that the step's writes are
// buffered, and that the transaction goes on.
var errReadCancelled = txn.NoReply.Errorf("the read was cancelled").Because(txn.CauseCancelled, nil)

// failRead ends a transaction that may write. If a Go client only gave the read
// up, that client decides whether to go on. Such a read returns nothing, so nothing
// depends on whether it got its locks. They count towards the limit as if it had.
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

// locking returns how each shard is read under the transaction's locks.
func (t *transaction) locking(forUpdate bool) func(txn.GroupID) shard.View {
	return func(i txn.GroupID) shard.View { return shard.View{Txn: new(t.claim(i)), ForUpdate: forUpdate} }
}

func (t *transaction) scan(ctx context.Context, q txn.Query, forUpdate bool) (_ *wire.ScanReply, err error) {
	bounds := len(q.Range.Start) + len(q.Range.End)
	if err := t.mayLock(bounds, forUpdate); err != nil {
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
