package gateway

import (
	"context"
	"slices"

	"github.com/kvd-db/kvd/internal/catalog"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// readTime returns the time to open a snapshot at: at, or now if that is zero.
// A time that has not been issued yet is refused, since commits could still
// appear below it.
func (g *Gateway) readTime(ctx context.Context, at txn.Timestamp) (txn.Timestamp, error) {
	fresh, err := g.Stamper.Next(ctx)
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
	if at > g.Stamper.Highest() {
		if fresh, err := g.Stamper.Next(ctx); err != nil {
			return err
		} else if at > fresh {
			return txn.Invalid.Errorf("cannot read at %d, which is in the future", at)
		}
	}
	return nil
}

// viewAt is taken after the read has arrived and its time was issued, so this
// node's term can vouch for the shard's leader.
func (g *Gateway) viewAt(i catalog.ShardIndex, source wire.Source) shard.View {
	return shard.View{At: source.At, Impatient: source.Impatient, Witness: g.Witness(g.Topology.Shards[i].ID)}
}

func (g *Gateway) getUnlocked(ctx context.Context, source wire.Source, keys [][]byte) (*wire.GetReply, error) {
	if source.At == 0 && len(keys) != 1 {
		return nil, txn.Invalid.Errorf("reading several keys needs a snapshot or a transaction")
	}
	if err := g.issued(ctx, source.At); err != nil {
		return nil, err
	}
	reply, err := g.getAt(ctx, source, keys, &contents{})
	return reply, unavailable(err)
}

func (g *Gateway) getAt(ctx context.Context, source wire.Source, keys [][]byte, own *contents) (*wire.GetReply, error) {
	return g.gather(keys, own, func(i catalog.ShardIndex, keys [][]byte) (*shard.GetReply, error) {
		return shard.Get.Call(ctx, g.shard(i), &shard.GetRequest{View: g.viewAt(i, source), Keys: keys})
	})
}

func (g *Gateway) scanUnlocked(ctx context.Context, source wire.Source, q txn.Query) (*wire.ScanReply, error) {
	if source.At == 0 {
		return nil, txn.Invalid.Errorf("a scan needs a snapshot or a transaction")
	}
	if err := g.issued(ctx, source.At); err != nil {
		return nil, err
	}
	i, first := g.firstPart(q)
	reply, err := shard.Scan.Call(ctx, g.shard(i), &shard.ScanRequest{View: g.viewAt(i, source), Query: first})
	if err != nil {
		return nil, unavailable(err)
	}
	return &wire.ScanReply{Page: reply.Page}, nil
}

// firstPart returns the shard where q starts, and the part of q on it.
func (g *Gateway) firstPart(q txn.Query) (catalog.ShardIndex, txn.Query) {
	i, last := g.Topology.ShardsOf(q.Range)
	if q.Reverse {
		i = last
	}
	q.Range = q.Range.Intersect(g.Topology.Range(i))
	return i, q
}

// gather reads the keys that own has not overwritten from their shards, in
// parallel, and returns as many leading values as came back and fit in a chunk.
func (g *Gateway) gather(keys [][]byte, own *contents, fetch func(catalog.ShardIndex, [][]byte) (*shard.GetReply, error)) (*wire.GetReply, error) {
	type part struct {
		shard  catalog.ShardIndex
		keys   [][]byte
		places []int
	}
	var parts []part
	values, known := make([]txn.Value, len(keys)), make([]bool, len(keys))
	for place, key := range keys {
		if _, stored := own.of(key); !stored {
			known[place] = true
			continue
		}
		i := g.Topology.ShardOf(key)
		n := slices.IndexFunc(parts, func(p part) bool { return p.shard == i })
		if n < 0 {
			n, parts = len(parts), append(parts, part{shard: i})
		}
		parts[n].keys, parts[n].places = append(parts[n].keys, key), append(parts[n].places, place)
	}
	err := g.Tasks.Each(len(parts), func(n int) error {
		reply, err := fetch(parts[n].shard, parts[n].keys)
		if err != nil {
			return err
		}
		for k, value := range reply.Values {
			values[parts[n].places[k]], known[parts[n].places[k]] = value, true
		}
		return nil
	})
	if missing := slices.Index(known, false); missing >= 0 {
		values = values[:missing]
	}
	for place := 0; place < len(values) && err == nil; place++ {
		values[place], err = own.view(keys[place], values[place])
	}
	values, _ = txn.Chunk(values, func(v txn.Value) int { return len(v.Data) })
	return &wire.GetReply{Values: values}, err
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
		return t.gateway.getUnlocked(ctx, wire.Source{At: id.Birth()}, keys)
	case id.Optimistic():
		reply, err = t.getOptimistically(ctx, keys)
	default:
		reply, err = t.getLocked(ctx, keys, forUpdate)
	}
	if err != nil {
		return nil, t.fail(ctx, err)
	}
	t.readBytes += keyBytes(keys[:len(reply.Values)])
	return reply, nil
}

func (t *transaction) getLocked(ctx context.Context, keys [][]byte, forUpdate bool) (reply *wire.GetReply, err error) {
	g := t.gateway
	err = firstFailure(ctx, func(ctx context.Context, failed func(error) error) (err error) {
		reply, err = g.gather(keys, &t.buffer.contents, func(i catalog.ShardIndex, keys [][]byte) (*shard.GetReply, error) {
			claim := t.claim(i)
			reply, err := shard.Get.Call(ctx, g.shard(i), &shard.GetRequest{View: shard.View{Claim: &claim, ForUpdate: forUpdate}, Keys: keys})
			if err == nil {
				t.granted(i, reply.Token)
			}
			return reply, failed(err)
		})
		return failed(err)
	})
	return reply, err
}

// firstFailure runs parallel requests, each of which passes its error through
// failed. The first failure cancels the others, which may be waiting for locks
// that are of no use any more, and is the one returned.
func firstFailure(ctx context.Context, run func(ctx context.Context, failed func(error) error) error) error {
	inner, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	err := run(inner, func(err error) error {
		if err != nil {
			cancel(err)
		}
		return err
	})
	if err != nil && ctx.Err() == nil {
		return context.Cause(inner)
	}
	return err
}

func (t *transaction) scan(ctx context.Context, q txn.Query, forUpdate bool) (_ *wire.ScanReply, err error) {
	bounds := len(q.Range.Start) + len(q.Range.End)
	if err := t.mayLock(bounds, forUpdate); err != nil {
		return nil, err
	}
	var page txn.Page
	switch id := t.age.ID; {
	case id.ReadOnly():
		return t.gateway.scanUnlocked(ctx, wire.Source{At: id.Birth()}, q)
	case id.Optimistic():
		page, err = t.scanOptimistically(ctx, q)
	default:
		page, err = t.scanLocked(ctx, q, forUpdate)
	}
	if q.Range = page.Covered; err == nil {
		page, err = t.buffer.overlay(q, page)
	}
	if err != nil {
		return nil, t.fail(ctx, err)
	}
	t.readBytes += bounds
	return &wire.ScanReply{Page: page}, nil
}

func (t *transaction) scanLocked(ctx context.Context, q txn.Query, forUpdate bool) (txn.Page, error) {
	i, first := t.gateway.firstPart(q)
	claim := t.claim(i)
	reply, err := shard.Scan.Call(ctx, t.gateway.shard(i), &shard.ScanRequest{View: shard.View{Claim: &claim, ForUpdate: forUpdate}, Query: first})
	if err != nil {
		return txn.Page{}, err
	}
	t.granted(i, reply.Token)
	return reply.Page, nil
}
