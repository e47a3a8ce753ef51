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

// routes saves a hop by sending a request to the node that leads its keys, if the
// client is connected to that node. A stale table only costs the hop again.
type routes struct {
	table atomic.Pointer[wire.RoutesReply]
	used  atomic.Bool // since the last refresh
}

// place is the shards that a request is known to touch.
type place struct {
	table       *wire.RoutesReply
	shard       int // an index into table.Shards
	coordinator int // an index into table.Coordinators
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
			p.shard = i
			p.shards++
		}
	}
}

// node returns the leader of the only shard or, for several shards, the leader of the
// coordinator. It returns zero if it has no preference.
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
			s := e.session.Load()
			leadsThere := s != nil && s.hello.Node == node && s.hello.Cluster == c.Cluster()
			if leadsThere && !e.doubted() && !s.conn.Broken() {
				return s, nil
			}
		}
	}
	return c.session(ctx)
}

const (
	// firstRefreshDelay lets a client that makes one quick call finish before it
	// connects to other nodes.
	firstRefreshDelay = 100 * time.Millisecond
	// An idle client waits a period more between refreshes for every idleShards in the table.
	idleShards = 512
)

// followRoutes refreshes the routes once a period while the client is in use. A
// client that learns of nodes also refreshes them while it is idle.
func (c *Client) followRoutes() {
	if len(c.given) == 1 && !c.learns() {
		return
	}
	ctx := c.tasks.Context()
	periods := 0 // since the last refresh
	c.tasks.Go(func() {
		if c.learns() && tasks.Sleep(ctx, firstRefreshDelay) {
			c.refreshRoutes()
		}
		c.tasks.Every(ctx, wire.KeepAlivePeriod, func() {
			periods++
			table := c.routes.table.Load()
			used := c.routes.used.Swap(false)
			stale := table == nil || periods > len(table.Shards)/idleShards
			if used || c.learns() && stale {
				periods = 0
				c.refreshRoutes()
			}
		})
	})
}

// refreshRoutes fetches a new table, and gives the endpoints that failed another chance.
func (c *Client) refreshRoutes() {
	ctx := c.tasks.Context()
	if s, err := c.session(ctx); err == nil {
		table, _ := wire.Routes.Call(ctx, s, &rpc.Empty{}) // A failure leaves no table.
		c.routes.table.Store(table)
		if table != nil {
			c.applyRoutes(table, s.endpoint)
		}
	}
	for _, e := range c.endpoints() {
		if e.redialing.CompareAndSwap(false, true) {
			c.tasks.Go(func() {
				defer e.redialing.Store(false)
				if _, err := e.connect(ctx); err == nil {
					e.failed.Store(false)
				}
			})
		}
	}
}

// applyRoutes acts on what a node says of the others. A node that knows of no leader
// may be cut off, so it is not believed about who is gone, and another is asked next.
func (c *Client) applyRoutes(table *wire.RoutesReply, from *endpoint) {
	knowsLeader := slices.ContainsFunc(table.Coordinators, func(leader txn.NodeID) bool { return leader != 0 })
	informed := knowsLeader && len(table.Nodes) > 0
	for _, e := range c.endpoints() {
		e.unlisted.Store(informed && !slices.ContainsFunc(table.Nodes, e.serves))
	}
	if from.unlisted.Load() || !informed && c.learns() {
		for _, e := range c.inOrder(from, true) {
			if e != from && e.standing() == good {
				c.current.CompareAndSwap(from, e)
				break
			}
		}
	}
	if c.learns() {
		if informed {
			c.forget()
		}
		c.learn(table.Nodes)
	}
}
