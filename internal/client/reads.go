package client

import (
	"context"
	"iter"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// Get reads the latest value of one key, without locks.
func (c *Client) Get(ctx context.Context, key []byte) (txn.Value, error) {
	values, err := c.getAll([][]byte{key}, func(keys [][]byte) (*wire.GetReply, error) {
		place := c.routes.place()
		place.add(key)
		return callAt(ctx, c, place.node(), wire.Get, &wire.GetRequest{Keys: keys})
	})
	if err != nil {
		return txn.Value{}, err
	}
	return values[0], nil
}

// getAll calls fetch until it has a value for each key.
func (c *Client) getAll(keys [][]byte, fetch func([][]byte) (*wire.GetReply, error)) ([]txn.Value, error) {
	if err := txn.CheckKeys(keys); err != nil {
		return nil, err
	}
	values := make([]txn.Value, 0, len(keys))
	// Large values cut a reply short. A request asks for at most twice what the last
	// one got, since sending all the other keys each time would be quadratic.
	most := len(keys)
	size := 0
	for len(values) < len(keys) {
		rest := keys[len(values):]
		chunk, _ := txn.Chunk(rest[:min(most, len(rest))], func(key []byte) int { return len(key) })
		reply, err := fetch(chunk)
		if err != nil {
			return nil, err
		}
		if n := len(reply.Values); n == 0 || n > len(chunk) {
			return nil, txn.Internal.Errorf("the node answered %d keys with %d values", len(chunk), n)
		}
		for _, value := range reply.Values {
			size += len(value.Data)
		}
		if limit := c.settings.MaxGetBytes; limit != 0 && size > limit {
			return nil, txn.TooLarge.Errorf("the values pass the limit of %d MiB in one reply; ask for fewer keys, or scan", limit>>20)
		}
		values = append(values, reply.Values...)
		most = 2 * len(reply.Values)
	}
	return values, nil
}

// scanAll yields the rows of query, and calls fetch for each page.
func scanAll(query txn.Query, fetch func(txn.Query) (*wire.ScanReply, error)) iter.Seq2[txn.Pair, error] {
	return func(yield func(txn.Pair, error) bool) {
		if err := query.Check(); err != nil {
			yield(txn.Pair{}, err)
			return
		}
		q, more := query, !query.Range.Empty()
		for more {
			reply, err := fetch(q)
			if err != nil {
				yield(txn.Pair{}, err)
				return
			}
			for _, pair := range reply.Page.Pairs {
				if !yield(pair, nil) {
					return
				}
			}
			q, more = q.After(reply.Page)
		}
	}
}
