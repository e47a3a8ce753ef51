package gateway

import (
	"context"
	"slices"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// gather reads keys from their shards in parallel, and lays the transaction's own
// writes over them. It reads no key that those writes have replaced. It returns as
// many leading values as came back and fit in a chunk.
func (g *Gateway) gather(ctx context.Context, keys [][]byte, own *contents, view func(txn.GroupID) shard.View, granted func(txn.GroupID, txn.Token)) (*wire.GetReply, error) {
	var values []txn.Value
	err := g.retryMoved(ctx, func(topology *catalog.Topology) error {
		gets, sources := divide(topology, keys, own, view)
		answers := make([][]txn.Value, len(gets))
		err := g.gets.Each(ctx, gets, func(n int, reply *shard.GetReply, err error) {
			if err == nil {
				granted(gets[n].Group, reply.Token)
				answers[n] = reply.Values
			}
		})
		if err == nil {
			values = merge(answers, sources)
		}
		return err
	})
	for place := 0; place < len(values) && err == nil; place++ {
		values[place], err = own.view(keys[place], values[place])
	}
	values, _ = txn.Chunk(values, func(v txn.Value) int { return len(v.Data) })
	return &wire.GetReply{Values: values}, err
}

// unread is the source of a key whose stored value is not needed.
const unread = -1

// divide makes a request for each shard. For each key, sources has the index of the
// request that reads it.
func divide(topology *catalog.Topology, keys [][]byte, own *contents, view func(txn.GroupID) shard.View) (gets []rpc.Leg[shard.GetRequest], sources []int) {
	gets = make([]rpc.Leg[shard.GetRequest], 0, min(len(keys), 4))
	sources = make([]int, len(keys))
	for place, key := range keys {
		if !own.needsStored(key) {
			sources[place] = unread
			continue
		}
		i := topology.ShardOf(key).ID
		n := slices.IndexFunc(gets, func(get rpc.Leg[shard.GetRequest]) bool { return get.Group == i })
		if n < 0 {
			req := &shard.GetRequest{View: view(i)}
			n = len(gets)
			gets = append(gets, rpc.Leg[shard.GetRequest]{Group: i, Request: req, Unbatched: req.View.Txn == nil})
		}
		gets[n].Request.Keys = append(gets[n].Request.Keys, key)
		sources[place] = n
	}
	return gets, sources
}

// merge puts the answers in the order of the keys, up to the first that is missing.
func merge(answers [][]txn.Value, sources []int) []txn.Value {
	values := make([]txn.Value, len(sources))
	for place, n := range sources {
		if n == unread {
			continue
		}
		if len(answers[n]) == 0 {
			return values[:place]
		}
		values[place] = answers[n][0]
		answers[n] = answers[n][1:]
	}
	return values
}
