package rpc

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

// Probe succeeds only at a leader that a majority confirms.
var Probe = NewMethod[Empty, Empty](48)

// leaderTimeout is how long a call looks for a leader. It outlasts an election.
const leaderTimeout = 3 * time.Second

// Router sends calls to the leaders of groups.
type Router struct {
	peers *Peers

	mu     sync.RWMutex
	groups map[txn.GroupID]*Group
}

// NewRouter returns a router that knows no group yet.
func NewRouter(peers *Peers) *Router { return &Router{peers: peers} }

// Route describes a group to a router. Its first node is the likeliest leader.
type Route struct {
	Name  string
	Nodes []txn.NodeID
}

// List replaces the set of groups. Calls in progress follow the change.
func (r *Router) List(routes map[txn.GroupID]Route) {
	r.mu.Lock()
	defer r.mu.Unlock()
	known := r.groups
	r.groups = make(map[txn.GroupID]*Group, len(routes))
	for id, route := range routes {
		g := known[id]
		delete(known, id)
		if g == nil {
			g = &Group{peers: r.peers, id: id}
		}
		g.route.Store(&route)
		if !slices.Contains(route.Nodes, txn.NodeID(g.guess.Load())) {
			g.guess.Store(uint32(route.Nodes[0]))
		}
		r.groups[id] = g
	}
	for _, gone := range known {
		gone.route.Store(nil)
	}
}

// To returns the caller for a group's leader.
func (r *Router) To(id txn.GroupID) *Group {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if g := r.groups[id]; g != nil {
		return g
	}
	return &Group{id: id}
}

// Group is a Caller that follows one group's leader.
type Group struct {
	peers    *Peers
	id       txn.GroupID
	route    atomic.Pointer[Route] // nil if the group is unknown
	guess    atomic.Uint32         // the txn.NodeID to try first
	answered atomic.Bool           // the last attempt reached a leader
}

// Answering reports whether the last attempt to call the group reached a leader.
func (g *Group) Answering() bool { return g.answered.Load() }

// local reports whether the group's leader is on this node, as far as the last call showed.
func (g *Group) local() bool {
	answeredHere := g.answered.Load() && txn.NodeID(g.guess.Load()) == g.peers.self
	return answeredHere && g.route.Load() != nil && !g.peers.closed.Load()
}

func (g *Group) headerHere(method MethodID) Header {
	return Header{Method: method, Cluster: g.peers.cluster, From: g.peers.self, To: g.peers.self, Group: g.id}
}

// Call repeats req until a leader answers it. It gives up with NoReply, since
// any copy that was sent may still be carried out.
func (g *Group) Call(ctx context.Context, req Request) ([]byte, error) {
	req.Group = g.id
	var since time.Time
	node := txn.NodeID(g.guess.Load())
	for attempt := 1; ; attempt++ {
		route := g.route.Load()
		if route == nil {
			return nil, txn.Moved.Errorf("this node knows of no group %d", g.id)
		}
		sent := time.Now()
		body, err := g.peers.send(ctx, node, req, true)
		if err == nil || !Undelivered(err) {
			g.guess.Store(uint32(node))
			g.answered.Store(true)
			return body, err
		}
		if ctx.Err() != nil || g.peers.closed.Load() {
			return nil, txn.NoReply.Errorf("gave up waiting for %s", route.Name)
		}
		g.answered.Store(false)
		// A request that waited at a leader, for a lock say, was not looking for one.
		waitedAtLeader := txn.CodeOf(err) == txn.NotLeader && time.Since(sent) > leaderTimeout/3
		if attempt == 1 || waitedAtLeader {
			since = time.Now()
		}
		node = route.next(node, txn.AsError(err).Leader, attempt)
		pause := time.Duration(min(attempt-1, 25)) * time.Millisecond
		if time.Since(since) > leaderTimeout || !tasks.Sleep(ctx, pause) {
			return nil, txn.NoReply.Errorf("%s has no leader that this node can reach; a majority of its replicas must be up", route.Name)
		}
	}
}

// next picks whom to ask after node failed. Hints may be stale and point at
// each other, so every fourth attempt takes the members in turn instead.
func (r *Route) next(node, hint txn.NodeID, attempt int) txn.NodeID {
	switch {
	case attempt%4 == 0:
		return r.Nodes[attempt/4%len(r.Nodes)]
	case slices.Contains(r.Nodes, hint):
		return hint
	default:
		return r.Nodes[(slices.Index(r.Nodes, node)+1)%len(r.Nodes)]
	}
}

// Undelivered reports whether err describes a failed delivery and not an answer.
func Undelivered(err error) bool {
	code := txn.CodeOf(err)
	return code == txn.NotLeader || code == txn.NotSent || code == txn.NoReply
}
