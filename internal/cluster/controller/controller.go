package controller

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/cluster/balancer"
	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/cluster/liveness"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard"
	"github.com/kvd-db/kvd/txn"
)

const (
	// planPeriod is the longest time between two runs of the balancer.
	planPeriod = 500 * time.Millisecond
	// retryPause is the wait before a step that failed is taken again.
	retryPause = 50 * time.Millisecond
	// pollPause is the wait between two checks of something that should happen soon.
	pollPause = 10 * time.Millisecond
)

// Config is what a controller needs from its node.
type Config struct {
	Settings balancer.Settings
	Host     *replica.Host
	Peers    *rpc.Peers
	Router   *rpc.Router
	Monitor  *liveness.Monitor
	// Stats asks the leader of each shard for the shard's size and load.
	Stats      func(context.Context) map[txn.GroupID]shard.Stats
	Tasks      *tasks.Group
	Logger     *slog.Logger
	Failpoints failpoint.Hook
}

// Service runs a controller whenever its node leads the catalog.
type Service struct {
	config  Config
	leaders *replica.Leaders[controller]
}

// NewService registers the controller's methods.
func NewService(config Config) *Service {
	s := &Service{config: config, leaders: replica.NewLeaders[controller](config.Host)}
	replica.Handle(s.leaders, Version, (*controller).serveVersion)
	replica.Handle(s.leaders, Join, (*controller).serveJoin)
	replica.Handle(s.leaders, Split, (*controller).serveSplit)
	replica.Handle(s.leaders, Merge, (*controller).serveMerge)
	replica.Handle(s.leaders, Move, (*controller).serveMove)
	replica.Handle(s.leaders, Drain, (*controller).serveDrain)
	return s
}

// Start starts a controller, which runs for as long as the editor's Lead lasts.
func (s *Service) Start(editor *catalog.Editor) {
	c := &controller{
		Config:       &s.config,
		editor:       editor,
		ctx:          editor.Lead.Context(),
		working:      make(map[txn.GroupID]bool),
		measurements: make(map[txn.GroupID]*measurement),
		givenUp:      make(map[txn.GroupID]error),
	}
	s.leaders.Add(editor.Lead, c)
	c.Tasks.Go(c.run)
	c.Tasks.Every(c.ctx, measurePeriod(c.Settings), c.measure)
}

// controller is the state of one Lead of the catalog. A new leader starts without it.
type controller struct {
	*Config
	editor *catalog.Editor
	ctx    context.Context // ends with the Lead

	mu sync.Mutex
	// working holds the groups that have a worker.
	working      map[txn.GroupID]bool
	measurements map[txn.GroupID]*measurement
	// givenUp says why a shard's last split or merge was given up.
	givenUp map[txn.GroupID]error
}

func (c *controller) hit(point failpoint.Point, group txn.GroupID) {
	c.Failpoints.Hit(point, group, txn.ID{})
}

// run carries out the recorded changes, and has the balancer record more.
func (c *controller) run() {
	for c.ctx.Err() == nil {
		seen := c.editor.Topology()
		c.resumeChanges(seen)
		c.balance()
		c.editor.Await(c.ctx, seen.Version, planPeriod)
		tasks.Sleep(c.ctx, time.Millisecond)
	}
}

// resumeChanges puts a worker on each group that the topology has unfinished work for.
func (c *controller) resumeChanges(t *catalog.Topology) {
	for g := range t.Groups() {
		if g.Moving() {
			c.startWorker(g.ID, func() { c.finishChanges(g.ID) })
		}
	}
	for _, s := range t.Shards {
		if s.Change != nil {
			c.startWorker(s.ID, func() { c.finishChanges(s.ID) })
		}
	}
}

// startWorker runs work in the background, unless the group has a worker already.
func (c *controller) startWorker(group txn.GroupID, work func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.working[group] {
		return
	}
	c.working[group] = c.Tasks.Go(func() {
		if c.ctx.Err() == nil {
			work()
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.working, group)
	})
}
