package shard

import (
	"context"
	"log/slog"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/ledger"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/txn"
)

// Config is what shards need from their node.
type Config struct {
	Host  *replica.Host
	DB    *pebble.DB
	Tasks *tasks.Group
	// Shards is how many the node may come to lead.
	Shards int
	Logger *slog.Logger
	// Timestamp returns a fresh timestamp from the catalog.
	Timestamp func(context.Context) (txn.Timestamp, error)
	// Now estimates the cluster's time.
	Now func() txn.Timestamp
	// Ask returns a coordinator's outcome, which is Undecided while it works.
	Ask func(ctx context.Context, coordinator txn.GroupID, id txn.ID) (txn.Outcome, error)
	// Inquire reaches the shard that has the inquiry's key.
	Inquire    func(context.Context, *Inquiry) (*txn.Outcome, error)
	Policy     ledger.Policy
	Failpoints failpoint.Hook
	// LockBudget, if set, bounds the locks of all the shards that the node leads.
	LockBudget *txn.LockBudget
	// LockWaited, if set, is told how long each wait for a lock took.
	LockWaited func(time.Duration)
}

// Service runs the shards of one node.
type Service struct {
	config  Config
	leaders *replica.Leaders[leader]
}

// NewService registers the shard methods.
func NewService(config Config) *Service {
	s := &Service{config: config, leaders: replica.NewLeaders[leader](config.Host)}
	replica.Handle(s.leaders, Get, (*leader).get)
	replica.Handle(s.leaders, Scan, (*leader).scan)
	replica.Handle(s.leaders, Stage, (*leader).stage)
	replica.Handle(s.leaders, Seal, (*leader).seal)
	replica.Handle(s.leaders, Prepare, (*leader).prepare)
	replica.Handle(s.leaders, Finish, (*leader).finish)
	replica.Handle(s.leaders, Commit, (*leader).commit)
	replica.Handle(s.leaders, Fence, (*leader).fence)
	replica.Handle(s.leaders, Validate, (*leader).validate)
	replica.Handle(s.leaders, Release, (*leader).release)
	replica.Handle(s.leaders, Touch, (*leader).touch)
	replica.Handle(s.leaders, Inquire, (*leader).inquire)
	return s
}

// Start runs this node's replica of the shard that holds keys.
func (s *Service) Start(options replica.Options, keys txn.Range) error {
	m := &machine{service: s, db: s.config.DB, group: options.Group, keys: keys}
	options.Machine = m
	r, err := s.config.Host.Start(options)
	if err != nil {
		return err
	}
	ctx, sweeper := s.config.Tasks.Context(), &sweeper{machine: m, replica: r}
	s.config.Tasks.Every(ctx, s.config.Policy.Period, func() {
		if err := sweeper.pass(ctx); err != nil && ctx.Err() == nil && txn.CodeOf(err) != txn.NotSent {
			s.config.Logger.Warn("could not collect old versions", "group", options.Name, "error", err)
		}
	})
	return nil
}

// Load describes the unfinished work of a shard that this node leads.
func (s *Service) Load(group txn.GroupID) (load wire.Load, leads bool) {
	l, err := s.leaders.Get(group)
	if err != nil {
		return load, false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	load.Locks, load.InDoubt = l.locks.Len(), len(l.finishing)
	for id, h := range l.holders {
		if h.Waiting() {
			load.Waiting++
		}
		if h.prepared() && l.finishing[id] == nil {
			load.InDoubt++
		}
	}
	return load, true
}
