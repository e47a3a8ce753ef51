package rpc

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

// Probe succeeds only at a leader that a majority confirms.
var Probe = NewMethod[Empty, Empty](48)

// patience is how long a call looks for a leader. It outlasts an election.
const patience = 3 * time.Second

// Router sends calls to the leaders of groups.
type Router struct {
	groups map[txn.GroupID]*Group
}

// NewRouter returns a router that knows no group yet.
func NewRouter() *Router { return &Router{groups: make(map[txn.GroupID]*Group)} }

// Add introduces a group, before the router's first call. Its first member is
// the likeliest leader.
func (r *Router) Add(peers *Peers, id txn.GroupID, name string, members []txn.NodeID) {
	g := &Group{peers: peers, id: id, name: name, members: members}
	g.guess.Store(uint32(members[0]))
	r.groups[id] = g
}

// To returns the caller for a group's leader.
func (r *Router) To(id txn.GroupID) *Group { return r.groups[id] }

// Group is a Caller that follows one group's leader.
type Group struct {
	peers    *Peers
	id       txn.GroupID
	name     string
	members  []txn.NodeID
	guess    atomic.Uint32 // the txn.NodeID to try first
	answered atomic.Bool   // the last attempt reached a leader
}

// Answering reports whether the last attempt to call the group reached a leader.
func (g *Group) Answering() bool { return g.answered.Load() }

// Call repeats req until a leader answers it. It gives up with NoReply, since
// any copy that was sent may still be carried out.
func (g *Group) Call(ctx context.Context, req Request) ([]byte, error) {
	if g == nil {
		return nil, txn.Invalid.Errorf("the request names a group that does not exist")
	}
	req.Group = g.id
	var since time.Time
	node := txn.NodeID(g.guess.Load())
	for attempt := 1; ; attempt++ {
		sent := time.Now()
		body, err := g.peers.send(ctx, node, req, true)
		if err == nil || !Undelivered(err) {
			g.guess.Store(uint32(node))
			g.answered.Store(true)
			return body, err
		}
		if ctx.Err() != nil || g.peers.closed.Load() {
			return nil, txn.NoReply.Errorf("gave up waiting for %s", g.name)
		}
		g.answered.Store(false)
		// A request that waited at a leader, for a lock say, was not looking for one.
		if attempt == 1 || txn.CodeOf(err) == txn.NotLeader && time.Since(sent) > patience/3 {
			since = time.Now()
		}
		node = g.next(node, txn.AsError(err).Leader, attempt)
		pause := time.Duration(min(attempt-1, 25)) * time.Millisecond
		if time.Since(since) > patience || !tasks.Sleep(ctx, pause) {
			return nil, txn.NoReply.Errorf("%s has no leader that this node can reach; a majority of its replicas must be up", g.name)
		}
	}
}

// next picks whom to ask after node failed. Hints may be stale and point at
// each other, so every fourth attempt takes the members in turn instead.
func (g *Group) next(node, hint txn.NodeID, attempt int) txn.NodeID {
	switch {
	case attempt%4 == 0:
		return g.members[attempt/4%len(g.members)]
	case slices.Contains(g.members, hint):
		return hint
	default:
		return g.members[(slices.Index(g.members, node)+1)%len(g.members)]
	}
}

// Undelivered reports whether err describes a failed delivery and not an answer.
func Undelivered(err error) bool {
	code := txn.CodeOf(err)
	return code == txn.NotLeader || code == txn.NotSent || code == txn.NoReply
}
