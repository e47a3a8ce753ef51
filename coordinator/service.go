package coordinator

import (
	"context"
	"iter"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/storage/outcomes"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

// Config is what coordinators need from their node.
type Config struct {
	Host   *replica.Host
	DB     *pebble.DB
	Router *rpc.Router
	// Locate yields the shards that are thought to hold the keys, with their parts.
	Locate     func(txn.Range) iter.Seq2[txn.GroupID, txn.Range]
	Tasks      *tasks.Group
	Policy     outcomes.Policy
	Failpoints failpoint.Hook
}

// Service runs the coordinator groups of one node.
type Service struct {
	config   Config
	leaders  *replica.Leaders[leader]
	prepares *rpc.Fanout[shard.PrepareRequest, shard.Vote]
}

// NewService registers the coordinator methods.
func NewService(config Config) *Service {
	s := &Service{config: config, leaders: replica.NewLeaders[leader](config.Host), prepares: rpc.NewFanout(shard.Prepare, config.Router, config.Tasks)}
	replica.Handle(s.leaders, Commit, (*leader).commit)
	replica.Handle(s.leaders, Ask, (*leader).ask)
	replica.Handle(s.leaders, Fence, (*leader).fence)
	replica.Handle(s.leaders, DecidePrepared, (*leader).conclude)
	replica.Handle(s.leaders, ListExternal, (*leader).list)
	return s
}

// Machine returns the state machine of a coordinator group.
func (s *Service) Machine(group txn.GroupID) replica.Machine {
	return &machine{service: s, db: s.config.DB, group: group}
}

// Load describes the unfinished work of a coordinator that this node leads.
func (s *Service) Load(group txn.GroupID) (load wire.Load, leads bool) {
	l, err := s.leaders.Get(group)
	if err != nil {
		return load, false
	}
	return wire.Load{InDoubt: int(l.machine.undone.Load())}, true
}

// leader is what a coordinator keeps in memory for one Lead.
type leader struct {
	config  *Config
	machine *machine
	lead    *replica.Lead

	mu      sync.Mutex
	driving map[txn.ID]*drive
	unsent  []*decision // logged, and not yet on their way to the writers
}

// drive is one run of the protocol, which copies of its request share.
type drive struct {
	done    chan struct{}
	decided *txn.Decided
	err     error
}

func (l *leader) hit(point failpoint.Point, id txn.ID) {
	l.config.Failpoints.Hit(point, l.lead.Group(), id)
}

func (l *leader) propose(c command, pace replica.Pace, then func()) *replica.Proposal {
	return l.lead.Propose(codec.Encode(&c), pace, then)
}

// commit drives the transaction to a decision, even if its gateway goes away.
func (l *leader) commit(ctx context.Context, req *CommitRequest) (*txn.Decided, error) {
	l.mu.Lock()
	d := l.driving[req.ID]
	if d == nil {
		d = &drive{done: make(chan struct{})}
		if !l.config.Tasks.Go(func() { l.drive(req, d) }) {
			l.mu.Unlock()
			return nil, txn.NotSent.Errorf("the node is stopping")
		}
		l.driving[req.ID] = d
	}
	l.mu.Unlock()
	if err := l.lead.Await(ctx, d.done); err != nil {
		return nil, err
	}
	return d.decided, d.err
}

func (l *leader) drive(req *CommitRequest, d *drive) {
	d.decided, d.err = l.twoPhaseCommit(req)
	close(d.done)
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.driving, req.ID)
}
