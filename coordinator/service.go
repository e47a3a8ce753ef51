package coordinator

import (
	"iter"

	"github.com/cockroachdb/pebble/v2"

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
	s := &Service{
		config:   config,
		leaders:  replica.NewLeaders[leader](config.Host),
		prepares: rpc.NewFanout(shard.Prepare, config.Router, config.Tasks),
	}
	replica.Handle(s.leaders, Commit, (*leader).commit)
	replica.Handle(s.leaders, Ask, (*leader).ask)
	replica.Handle(s.leaders, Fence, (*leader).fence)
	replica.Handle(s.leaders, DecidePrepared, (*leader).decidePrepared)
	replica.Handle(s.leaders, ListExternal, (*leader).listExternal)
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
