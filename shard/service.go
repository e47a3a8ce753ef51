package shard

import (
	"context"
	"log/slog"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/limit/memory"
	"github.com/kvd-db/kvd/internal/storage/outcomes"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard/internal/locks"
	"github.com/kvd-db/kvd/txn"
)

// LockBudget bounds the locks of all the shards that a node leads.
type LockBudget = locks.Budget

// Config is what shards need from their node.
type Config struct {
	Host  *replica.Host
	DB    *pebble.DB
	Tasks *tasks.Group
	// Outruns reports whether the topology has yet to reach a shard's generation.
	Outruns func(txn.GroupID, txn.Version) bool
	// Flush makes all that has been applied durable.
	Flush func() error
	// Peers is where the methods of the node itself are served.
	Peers  *rpc.Mux
	Logger *slog.Logger
	// Timestamp returns a fresh timestamp from the catalog.
	Timestamp func(context.Context) (txn.Timestamp, error)
	// Now estimates the cluster's time.
	Now func() txn.Timestamp
	// Ask returns a coordinator's outcome, which is Undecided while it works.
	Ask func(ctx context.Context, coordinator txn.GroupID, id txn.ID) (txn.Outcome, error)
	// EarlierOutcome asks the shards that once had the keys what became of a transaction.
	EarlierOutcome func(context.Context, txn.ID, txn.Range) (txn.Outcome, error)
	// Inquire reaches the shard that has the inquiry's key.
	Inquire    func(context.Context, *Inquiry) (*txn.Outcome, error)
	Policy     outcomes.Policy
	Failpoints failpoint.Hook
	// LockBudget, if set, bounds the locks of all the shards that the node leads.
	LockBudget *LockBudget
	// LockWaited, if set, is told how long each wait for a lock took.
	LockWaited func(time.Duration)

	readers memory.Readers
}

// Service runs the shards of one node.
type Service struct {
	config    Config
	leaders   *replica.Leaders[leader]
	compactor *compactor
	// ownership is held while versions change from outside a log. See ownership.go.
	ownership tasks.Mutex
}

// NewService registers the shard methods.
func NewService(config Config) *Service {
	config.readers = memory.NewReaders()
	s := &Service{
		config:    config,
		leaders:   replica.NewLeaders[leader](config.Host),
		ownership: tasks.NewMutex(),
	}
	s.compactor = newCompactor(config.Tasks, s.compactCleared)
	replica.Handle(s.leaders, Get, (*leader).get)
	replica.Handle(s.leaders, Scan, (*leader).scan)
	replica.Handle(s.leaders, Stage, (*leader).stage)
	replica.Handle(s.leaders, Seal, (*leader).seal)
	replica.Handle(s.leaders, Prepare, (*leader).prepare)
	replica.Handle(s.leaders, Finish, (*leader).finish)
	replica.Handle(s.leaders, Commit, (*leader).onePhaseCommit)
	replica.Handle(s.leaders, Fence, (*leader).fence)
	replica.Handle(s.leaders, Validate, (*leader).validate)
	replica.Handle(s.leaders, Release, (*leader).release)
	replica.Handle(s.leaders, Touch, (*leader).touch)
	replica.Handle(s.leaders, Inquire, (*leader).inquire)
	replica.Handle(s.leaders, LookUp, (*leader).lookUp)
	replica.Handle(s.leaders, Reshape, (*leader).reshape)
	replica.Handle(s.leaders, ReadHandoff, (*leader).readHandoff)
	replica.Handle(s.leaders, Middle, (*leader).middle)
	replica.Handle(s.leaders, Estimate, (*leader).estimate)
	replica.HandleBundles(s.leaders, Get, (*leader).bundledGet)
	replica.HandleBundles(s.leaders, Seal, (*leader).bundledSeal)
	replica.HandleBundles(s.leaders, Prepare, (*leader).beginVote)
	Ready.Handle(config.Peers, s.ready)
	return s
}

// Start runs this node's replica of a shard.
func (s *Service) Start(options replica.Options) error {
	m := &machine{service: s, db: s.config.DB, group: options.Group, since: options.Since}
	options.Machine = m
	options.SpanOwner = m
	r, err := s.config.Host.Start(options)
	if err != nil {
		return err
	}
	ctx := r.Context()
	sweeper := &sweeper{machine: m, betweenInstalls: r.Exclusively}
	s.config.Tasks.Every(ctx, s.config.Policy.Period, func() {
		err := sweeper.pass(ctx)
		if err == nil {
			return
		}
		stopped := ctx.Err() != nil || txn.CodeOf(err) == txn.NotSent
		if !stopped {
			s.config.Logger.Warn("could not collect old versions", "group", options.Name, "error", err)
		}
	})
	return nil
}

// cacheShare is the size of the cache of each shard that the node leads.
func (s *Service) cacheShare() int { return cacheBytes / max(s.leaders.Len(), 1) }
