package replica

import (
	"context"
	"sync"

	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// Leaders holds a T for each group of one kind that this node leads: whatever
// that kind of leader keeps in memory.
type Leaders[T any] struct {
	host *Host

	mu     sync.RWMutex
	groups map[txn.GroupID]leader[T]
}

type leader[T any] struct {
	lead  *Lead
	state *T
}

// NewLeaders returns an empty set.
func NewLeaders[T any](host *Host) *Leaders[T] {
	return &Leaders[T]{host: host, groups: make(map[txn.GroupID]leader[T])}
}

// Add makes state serve the group's requests until the Lead ends.
func (ls *Leaders[T]) Add(l *Lead, state *T) {
	ls.mu.Lock()
	ls.groups[l.Group()] = leader[T]{l, state}
	ls.mu.Unlock()
	context.AfterFunc(l.ctx, func() {
		ls.mu.Lock()
		defer ls.mu.Unlock()
		if ls.groups[l.Group()].lead == l {
			delete(ls.groups, l.Group())
		}
	})
}

// Len counts the groups.
func (ls *Leaders[T]) Len() int {
	ls.mu.RLock()
	defer ls.mu.RUnlock()
	return len(ls.groups)
}

// Get returns a group's state, or a NotLeader error that names the leader.
func (ls *Leaders[T]) Get(group txn.GroupID) (*T, error) {
	ls.mu.RLock()
	found := ls.groups[group]
	ls.mu.RUnlock()
	if found.lead != nil && found.lead.Err() == nil {
		return found.state, nil
	}
	if r := ls.host.replica(group); r != nil {
		return nil, r.notLeader()
	}
	return nil, txn.NotLeader.Errorf("this node has no replica of group %d", group)
}

// Handle serves a method at the leader of the group that the request names.
func Handle[T, Q, R any](ls *Leaders[T], m rpc.Method[Q, R], fn func(*T, context.Context, *Q) (*R, error)) {
	m.Handle(&ls.host.config.Peers.Mux, func(ctx context.Context, h rpc.Header, q *Q) (*R, error) {
		state, err := ls.Get(h.Group)
		if err != nil {
			return nil, err
		}
		return fn(state, ctx, q)
	})
}

// HandleBundles is Handle for the method's requests that come in bundles.
func HandleBundles[T, Q, R any](ls *Leaders[T], m rpc.Method[Q, R], begin func(*T, context.Context, *Q) rpc.Later[R]) {
	m.HandleBundles(&ls.host.config.Peers.Mux, func(ctx context.Context, h rpc.Header, q *Q) rpc.Later[R] {
		state, err := ls.Get(h.Group)
		if err != nil {
			return func() (*R, error) { return nil, err }
		}
		return begin(state, ctx, q)
	})
}
