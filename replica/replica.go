package replica

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"runtime"
	"sync/atomic"

	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// Options describe one replica.
type Options struct {
	Group txn.GroupID
	Name  string
	// Since tells this node's txn.Member from others that the node has been.
	Since txn.Version
	// Preferred is the node that should lead when it can, or zero.
	Preferred txn.NodeID
	Machine   Machine
	// SpanOwner is set to the same value as Machine if that owns spans of keys, and
	// is nil otherwise.
	SpanOwner SpanOwner
}

// Replica is this node's member of one group.
type Replica struct {
	host      *Host
	group     txn.GroupID
	self      txn.Member
	ctx       context.Context
	cancel    context.CancelFunc
	preferred atomic.Uint32 // a txn.NodeID
	machine   Machine
	spanOwner SpanOwner
	logger    *slog.Logger
	store     *store

	// exclusive is held to stop or start raft, and to change the group's data
	// from outside the log.
	exclusive tasks.Mutex
	stopped   atomic.Bool
	instance  atomic.Pointer[instance]
	lead      atomic.Pointer[Lead]
	ready     atomic.Pointer[Lead] // the Lead, once the machine has it
	changed   chan struct{}        // raft's state changed

	reconfiguring tasks.Mutex   // held to change the members
	order         atomic.Uint64 // the highest txn.Version of a Placement in the log
	copied        atomic.Int64  // bytes of the snapshots that are being sent
	applied       atomic.Uint64 // an Index
	serial        atomic.Uint64 // the Serial of the last entry proposed here
	unsnapshotted atomic.Int64  // bytes applied since the last snapshot
	snapshotting  atomic.Bool
	stalled       atomic.Bool // see watchForStalls
	quarantined   atomic.Bool // see quarantine.go

	leadReturn leadReturn
	incoming   incoming
	hashes     hashes
}

// Start runs a replica from its stored state, from its seed, or blank.
func (h *Host) Start(o Options) (*Replica, error) {
	r := &Replica{
		host:          h,
		group:         o.Group,
		self:          txn.Member{Node: h.self(), Since: o.Since},
		machine:       o.Machine,
		spanOwner:     o.SpanOwner,
		logger:        h.config.Logger.With("group", o.Name),
		exclusive:     tasks.NewMutex(),
		changed:       make(chan struct{}, 1),
		reconfiguring: tasks.NewMutex(),
		incoming:      incoming{mu: tasks.NewMutex()},
	}
	r.preferred.Store(uint32(o.Preferred))
	r.store = &store{durable: h.disk.raftStore(o.Group), group: o.Group, owner: r}
	if err := r.load(); err != nil {
		return nil, fmt.Errorf("%s: %w", o.Name, err)
	}
	fresh := r.store.currentTerm() == seedTerm
	if err := r.startRaft(); err != nil {
		return nil, fmt.Errorf("%s: %w", o.Name, err)
	}
	r.ctx, r.cancel = context.WithCancel(h.tasks.Context())
	h.mu.Lock()
	h.replicas[o.Group] = r
	h.mu.Unlock()
	if in := r.instance.Load(); in.soleVoter() || fresh && o.Preferred == h.self() {
		// Nobody else can be leading, so there is no timeout to wait for.
		_ = in.campaign(r.ctx, r.self)
	}
	h.tasks.Go(r.control)
	return r, nil
}

// load reads all of the replica's state, and checks that its parts agree.
func (r *Replica) load() error {
	if err := r.createIfNew(); err != nil {
		return err
	}
	if err := r.store.load(); err != nil {
		return err
	}
	if err := r.loadQuarantine(); err != nil {
		return err
	}
	if err := r.loadMachine(); err != nil {
		return err
	}
	return r.checkState()
}

func (r *Replica) loadMachine() error {
	data := r.host.config.Engines.Data
	applied, err := storage.ReadNumber[uint64](data, storage.Key(r.group, storage.Applied))
	if err != nil {
		return err
	}
	order, err := storage.ReadNumber[uint64](data, storage.Key(r.group, storage.Order))
	if err != nil {
		return err
	}
	r.applied.Store(applied)
	r.order.Store(order)
	return r.machine.Load()
}

func (r *Replica) checkState() error {
	first, _ := r.store.bounds()
	switch snapshot := r.store.latestSnapshot().Index; {
	case r.store.currentTerm() == 0 && snapshot > 0:
		return errors.New("its Raft state is missing")
	case r.appliedIndex() < snapshot:
		return fmt.Errorf("its data ends at entry %d, but had reached %d", r.appliedIndex(), snapshot)
	case first > snapshot+1:
		return fmt.Errorf("its log starts at entry %d, and should start by %d", first, snapshot+1)
	}
	return nil
}

func (r *Replica) appliedIndex() Index { return Index(r.applied.Load()) }

// halt reports a fault that the replica cannot survive, and ends the calling
// goroutine, which is one of raft's.
func (r *Replica) halt(err error) {
	r.fail(err)
	runtime.Goexit()
}

func (r *Replica) fail(err error) {
	r.stopped.Store(true)
	if in := r.instance.Load(); in != nil {
		in.cancel()
	}
	r.host.config.Fail(fmt.Errorf("group %d: %w", r.group, err))
}

// Exclusively runs fn at a time when no snapshot is being installed. It is for
// changes to the group's data that do not go through the log.
func (r *Replica) Exclusively(ctx context.Context, fn func() error) error {
	if err := r.exclusive.LockContext(ctx); err != nil {
		return err
	}
	defer r.exclusive.Unlock()
	if r.stopped.Load() {
		return txn.NotSent.Errorf("the replica has stopped")
	}
	return fn()
}

// restart stops raft, runs between, and starts raft afresh from the stores.
// The caller holds exclusive.
func (r *Replica) restart(between func() error) error {
	r.instance.Load().shutdown()
	err := between()
	if err == nil {
		err = r.startRaft()
	}
	if err != nil {
		r.fail(err)
	}
	return err
}

func (r *Replica) stop() {
	r.stopped.Store(true)
	r.cancel()
	r.instance.Load().cancel() // whoever holds exclusive may be waiting for the Lead
	r.exclusive.Lock()
	r.instance.Load().shutdown()
	r.store.close()
	r.exclusive.Unlock()
	r.incoming.mu.Lock()
	r.incoming.discard()
	r.incoming.mu.Unlock()
}

func (r *Replica) notLeader() error {
	err := &txn.Error{Code: txn.NotLeader}
	_, id := r.instance.Load().raft.LeaderWithID()
	err.Leader = parseMember(id).Node
	return err
}

func (r *Replica) serving() (*Lead, error) {
	if l := r.ready.Load(); l != nil && l.Err() == nil {
		return l, nil
	}
	return nil, r.notLeader()
}

func (r *Replica) serveProbe(ctx context.Context, _ txn.NodeID, _ *rpc.Empty) (*rpc.Empty, error) {
	l, err := r.serving()
	if err != nil {
		return nil, err
	}
	return nil, l.Confirm(ctx)
}

func (r *Replica) leadsOthers() bool {
	in := r.instance.Load()
	return in != nil && in.leads() && !in.soleVoter()
}

func (r *Replica) spawn(fn func()) (started bool) { return r.host.tasks.Go(fn) }

func (r *Replica) neededIndex() Index {
	if in := r.instance.Load(); in != nil && in.leads() {
		return in.neededIndex()
	}
	return math.MaxUint64
}

// tick does the replica's periodic work, without blocking.
func (r *Replica) tick() {
	in := r.instance.Load()
	if l := r.lead.Load(); l != nil && in.muted() {
		l.end()
	}
	if in.leads() {
		tasks.Signal(r.changed)
	}
	r.returnLead()
	r.incoming.expire()
	snapshotDue := r.unsnapshotted.Load() >= r.host.config.SnapshotBytes
	if snapshotDue && r.snapshotting.CompareAndSwap(false, true) {
		r.spawn(func() { r.takeSnapshot(in) })
	}
}

// takeSnapshot has raft record a snapshot and cut the log.
func (r *Replica) takeSnapshot(in *instance) {
	defer r.snapshotting.Store(false)
	covered := r.unsnapshotted.Load()
	// Unlike raft's other futures, this one cannot hang: raft takes it
	// unbuffered, and answers it before it stops.
	if err := in.raft.Snapshot().Error(); err == nil {
		r.unsnapshotted.Add(-covered)
		r.assertSnapshot()
	}
}

func (r *Replica) hit(point failpoint.Point) { r.host.config.Failpoints.Hit(point, r.group, txn.ID{}) }
