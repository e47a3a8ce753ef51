package client

import (
	"bytes"
	"context"
	"slices"
	"sort"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// routes saves a hop by sending a request to the node that leads its keys, if
// that is one of the endpoints. Stale advice costs the hop again, and no more.
type routes struct {
	table atomic.Pointer[wire.RoutesReply]
	used  atomic.Bool // since the last refresh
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
		for _, e := range c.endpoints() {
			if s := e.session.Load(); s != nil && s.hello.Node == node && s.hello.Cluster == c.Cluster() && !e.shunned.Load() && !e.unlisted.Load() && !s.conn.Broken() {
				return s, nil
			}
		}
	}
	return c.session(ctx)
}

const (
	// firstLookTime spares a client that makes one quick call the connections.
	firstLookTime = 100 * time.Millisecond
	// An idle client waits a period more between refreshes for every idleShards in the table.
	idleShards = 512
)

// followRoutes refreshes once a period while the client is in use. One that
// learns of nodes also does so while it is idle.
func (c *Client) followRoutes() {
	if len(c.given) == 1 && !c.learns() {
		return
	}
	r, ctx, idle := &c.routes, c.tasks.Context(), 0
	c.tasks.Go(func() {
		if c.learns() && tasks.Sleep(ctx, firstLookTime) {
			c.refreshRoutes()
		}
		c.tasks.Every(ctx, wire.KeepAlivePeriod, func() {
			table := r.table.Load()
			if idle++; r.used.Swap(false) || c.learns() && (table == nil || idle > len(table.Shards)/idleShards) {
				idle = 0
				c.refreshRoutes()
			}
		})
	})
}

// refreshRoutes also gives the endpoints that failed another chance.
func (c *Client) refreshRoutes() {
	ctx := c.tasks.Context()
	if s, err := c.session(ctx); err == nil {
		table, _ := wire.Routes.Call(ctx, s, &rpc.Empty{}) // nil, for no advice, on failure
		if c.routes.table.Store(table); table != nil {
			c.heed(table, s.endpoint)
		}
	}
	for _, e := range c.endpoints() {
		if e.redialing.CompareAndSwap(false, true) {
			c.tasks.Go(func() {
				defer e.redialing.Store(false)
				if _, err := e.connect(ctx); err == nil {
					e.shunned.Store(false)
				}
			})
		}
	}
}

// heed acts on what a node says of the others. One that knows of no leader may
// be cut off, so it is not believed about who is gone, and another is asked next.
func (c *Client) heed(table *wire.RoutesReply, from *endpoint) {
	informed := len(table.Nodes) > 0 && slices.ContainsFunc(table.Coordinators, func(leader txn.NodeID) bool { return leader != 0 })
	for _, e := range c.endpoints() {
		e.unlisted.Store(informed && !slices.ContainsFunc(table.Nodes, e.serves))
	}
	if from.unlisted.Load() || !informed && c.learns() {
		turns := c.turns(from, true)
		if i := slices.IndexFunc(turns, func(e *endpoint) bool { return e != from && e.standing() == good }); i >= 0 {
			c.current.CompareAndSwap(from, turns[i])
		}
	}
	if c.learns() {
		if informed {
			c.forget()
		}
		c.learn(table.Nodes)
	}
}
