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
func (g *Gateway) viewAt(i txn.GroupID, source wire.Source) shard.View {
	return shard.View{At: source.At, Impatient: source.Impatient, Witness: g.Witness(i)}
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

func (g *Gateway) getAt(ctx context.Context, source wire.Source, keys [][]byte, own *contents) (reply *wire.GetReply, err error) {
	err = g.routed(ctx, func(topology *catalog.Topology) (err error) {
		reply, err = g.gather(topology, keys, own, func(i txn.GroupID, keys [][]byte) (*shard.GetReply, error) {
			return shard.Get.Call(ctx, g.Router.To(i), &shard.GetRequest{View: g.viewAt(i, source), Keys: keys})
		})
		return err
	})
	return reply, err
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

// gather reads the keys that own has not overwritten from their shards, in
// parallel, and returns as many leading values as came back and fit in a chunk.
func (g *Gateway) gather(topology *catalog.Topology, keys [][]byte, own *contents, fetch func(txn.GroupID, [][]byte) (*shard.GetReply, error)) (*wire.GetReply, error) {
	type part struct {
		shard  txn.GroupID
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
		i := topology.ShardOf(key).ID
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
		err = t.gateway.routed(ctx, func(topology *catalog.Topology) (err error) {
			reply, err = t.getLocked(ctx, topology, keys, forUpdate)
			return err
		})
	}
	if err != nil {
		return nil, t.fail(ctx, err)
	}
	t.readBytes += keyBytes(keys[:len(reply.Values)])
	return reply, nil
}

func (t *transaction) getLocked(ctx context.Context, topology *catalog.Topology, keys [][]byte, forUpdate bool) (reply *wire.GetReply, err error) {
	g := t.gateway
	err = firstFailure(ctx, func(ctx context.Context, failed func(error) error) (err error) {
		reply, err = g.gather(topology, keys, &t.buffer.contents, func(i txn.GroupID, keys [][]byte) (*shard.GetReply, error) {
			claim := t.claim(i)
			reply, err := shard.Get.Call(ctx, g.Router.To(i), &shard.GetRequest{View: shard.View{Claim: &claim, ForUpdate: forUpdate}, Keys: keys})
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
	i, reply, err := t.gateway.scanFirst(ctx, q, func(i txn.GroupID) shard.View { return shard.View{Claim: new(t.claim(i)), ForUpdate: forUpdate} })
	if err != nil {
		return txn.Page{}, err
	}
	t.granted(i, reply.Token)
	return reply.Page, nil
}
