package client

import (
	"bytes"
	"context"
	"sort"
	"sync/atomic"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// routes saves a hop by sending a request to the node that leads its keys, if
// that is one of the endpoints. Stale advice costs the hop again, and no more.
type routes struct {
	table      atomic.Pointer[wire.RoutesReply]
	used       atomic.Bool // since the last refresh
	refreshing atomic.Bool
}

// place is the shards that a request is known to touch.
type place struct {
	table       *wire.RoutesReply
	shard       int
	coordinator int
	shards      int // 0, 1, or 2 for several
}

func (r *routes) place() place {
	if !r.used.Load() {
		r.used.Store(true)
	}
	return place{table: r.table.Load()}
}

func (p *place) add(keys ...[]byte) {
	for _, key := range keys {
		if p.table == nil || p.shards > 1 {
			return
		}
		shards := p.table.Shards
		i := sort.Search(len(shards), func(i int) bool { return bytes.Compare(shards[i].Start, key) > 0 }) - 1
		if i >= 0 && (p.shards == 0 || i != p.shard) {
			p.shard, p.shards = i, p.shards+1
		}
	}
}

func (p place) node() txn.NodeID {
	switch p.shards {
	case 0:
		return 0
	case 1:
		return p.table.Shards[p.shard].Leader
	}
	if p.coordinator < len(p.table.Coordinators) {
		return p.table.Coordinators[p.coordinator]
	}
	return 0
}

// sessionAt returns a session with the node, if there is one in good standing,
// and otherwise any session.
func (c *Client) sessionAt(ctx context.Context, node txn.NodeID) (*session, error) {
	if node != 0 && !c.closed() {
		for _, e := range c.endpoints {
			if s := e.session.Load(); s != nil && s.hello.Node == node && s.hello.Cluster == c.Cluster() && !e.shunned.Load() && !s.conn.Broken() {
				return s, nil
			}
		}
	}
	return c.session(ctx)
}

// refreshRoutes runs once a period while the client is in use. It also gives
// the endpoints that failed another chance.
func (c *Client) refreshRoutes() {
	r, ctx := &c.routes, c.tasks.Context()
	if len(c.endpoints) == 1 || !r.used.Swap(false) || !r.refreshing.CompareAndSwap(false, true) {
		return
	}
	c.tasks.Go(func() {
		defer r.refreshing.Store(false)
		if s, err := c.session(ctx); err == nil {
			table, _ := wire.Routes.Call(ctx, s, &rpc.Empty{}) // nil, for no advice, on failure
			r.table.Store(table)
		}
		for _, e := range c.endpoints {
			c.tasks.Go(func() {
				if _, err := e.connect(ctx); err == nil {
					e.shunned.Store(false)
				}
			})
		}
	})
}
