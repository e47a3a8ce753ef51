package gateway

import (
	"context"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// readTime returns the time to open a snapshot at, which is the present if at is zero.
// A time that has not been issued yet is refused, since commits could still appear
// below it.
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
	g.keptSnapshots.add(at)
	return &wire.Stamp{Timestamp: at}, err
}

// checkIssued refuses a snapshot's time that the oracle has not issued yet. The
// snapshot may have been opened through another node.
func (g *Gateway) checkIssued(ctx context.Context, at txn.Timestamp) error {
	if at <= g.OracleClient.Highest() {
		return nil
	}
	fresh, err := g.OracleClient.Next(ctx)
	if err != nil {
		return err
	}
	if at > fresh {
		return txn.Invalid.Errorf("cannot read at %d, which is in the future", at)
	}
	return nil
}

// viewAt returns how to read a shard without locks. It must be called after the read
// has arrived and its time was issued. Only then can this node's term help to confirm
// the shard's leader.
func (g *Gateway) viewAt(i txn.GroupID, source wire.Source) shard.View {
	return shard.View{At: source.At, FailOnPrepared: source.FailOnPrepared, TermAck: g.TermAck(i)}
}

func (g *Gateway) getUnlocked(ctx context.Context, source wire.Source, keys [][]byte) (*wire.GetReply, error) {
	if source.At == 0 && len(keys) != 1 {
		return nil, txn.Invalid.Errorf("reading several keys needs a snapshot or a transaction")
	}
	if err := g.checkIssued(ctx, source.At); err != nil {
		return nil, err
	}
	if len(keys) == 1 {
		return g.getOne(ctx, source, keys)
	}
	reply, err := g.getAt(ctx, source, keys, &contents{})
	return reply, unavailable(err)
}

// getOne reads a single key. It is the commonest request of all, and needs no gather.
func (g *Gateway) getOne(ctx context.Context, source wire.Source, keys [][]byte) (*wire.GetReply, error) {
	var reply *shard.GetReply
	err := g.retryMoved(ctx, func(topology *catalog.Topology) (err error) {
		i := topology.ShardOf(keys[0]).ID
		reply, err = shard.Get.Call(ctx, g.Router.To(i), &shard.GetRequest{View: g.viewAt(i, source), Keys: keys})
		return err
	})
	if err != nil {
		return nil, unavailable(err)
	}
	return &wire.GetReply{Values: reply.Values}, nil
}

// getAt reads keys from a snapshot, as a transaction with the writes in own sees them.
func (g *Gateway) getAt(ctx context.Context, source wire.Source, keys [][]byte, own *contents) (*wire.GetReply, error) {
	view := func(i txn.GroupID) shard.View { return g.viewAt(i, source) }
	return g.gather(ctx, keys, own, view, func(txn.GroupID, txn.Token) {})
}

func (g *Gateway) scanUnlocked(ctx context.Context, source wire.Source, q txn.Query) (*wire.ScanReply, error) {
	if source.At == 0 {
		return nil, txn.Invalid.Errorf("a scan needs a snapshot or a transaction")
	}
	if err := g.checkIssued(ctx, source.At); err != nil {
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
	err = g.retryMoved(ctx, func(topology *catalog.Topology) (err error) {
		shards := topology.ShardsOf(q.Range)
		s := &shards[0]
		if q.Reverse {
			s = &shards[len(shards)-1]
		}
		from = s.ID
		first := q
		first.Range = q.Range.Intersect(s.Keys)
		reply, err = shard.Scan.Call(ctx, g.Router.To(from), &shard.ScanRequest{View: view(from), Query: first})
		return err
	})
	return from, reply, err
}
