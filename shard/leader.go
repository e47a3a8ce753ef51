package shard

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/shard/internal/locks"
	"github.com/kvd-db/kvd/txn"
)

// keptEnds bounds how many ended transactions a leader remembers. No guarantee
// rests on that memory.
const keptEnds = 512

// leader is what a shard keeps in memory for one Lead.
//
// A method whose name ends in Locked must be called with mu held. Among those, the
// ones that take a context may release mu while they wait. Every other method takes
// mu itself if it needs it.
type leader struct {
	config  *Config
	machine *machine
	lead    *replica.Lead
	shape   *Descriptor // does not change during a Lead

	// mu guards the fields below, and every holder. A command that depends on locks
	// is proposed under mu, so the order of the log is that of the lock table.
	mu      sync.Mutex
	locks   *locks.Table
	pruning bool // prune is running
	holders map[txn.ID]*holder
	serial  uint64 // of the latest token
	// lockWaits holds the start of each wait for a lock that has not ended.
	lockWaits map[*time.Time]struct{}
	// losses says why transactions have lost their locks.
	losses txn.Recent[*txn.Error]
	// ended holds the transactions that their gateways have released. Without it, a
	// request that its Release overtook would take locks that stay until they expire.
	ended txn.Recent[bool]
	// finishing holds each FINISH that is not yet applied. For those that commit
	// and have already freed their locks, unapplied holds the writes.
	finishing map[txn.ID]completion
	unapplied map[string]unappliedWrite
	// bulkCommits counts the holders in stateApplying.
	bulkCommits int
	traffic     traffic
	cache       cache
}

func newLeader(m *machine, lead *replica.Lead) *leader {
	l := &leader{
		config:    &m.service.config,
		machine:   m,
		lead:      lead,
		shape:     m.shape.Load(),
		holders:   make(map[txn.ID]*holder),
		lockWaits: make(map[*time.Time]struct{}),
		losses:    txn.Recent[*txn.Error]{Keep: keptEnds},
		ended:     txn.Recent[bool]{Keep: keptEnds},
		finishing: make(map[txn.ID]completion),
		unapplied: make(map[string]unappliedWrite),
		cache:     cache{values: make(map[string]txn.Value), limit: m.service.cacheShare()},
	}
	l.locks = locks.NewTable(l.onReleaseLocked)
	l.locks.Charge(l.config.LockBudget)
	return l
}

func (l *leader) hit(point failpoint.Point, id txn.ID) {
	l.config.Failpoints.Hit(point, l.lead.Group(), id)
}

func (l *leader) propose(c command, pace replica.Pace, then func()) *replica.Proposal {
	return l.lead.Propose(codec.Encode(&c), pace, then)
}

// proposeTogether proposes commands that take effect together, in an entry of their own.
func (l *leader) proposeTogether(commands []command, then func()) *replica.Proposal {
	encoded := make([][]byte, len(commands))
	for i := range commands {
		encoded[i] = codec.Encode(&commands[i])
	}
	return l.lead.ProposeTogether(encoded, then)
}

// awaitLocked releases mu until h changes.
func (l *leader) awaitLocked(ctx context.Context, h *locks.Holder) error {
	changed := h.Changed()
	l.mu.Unlock()
	defer l.mu.Lock()
	return l.lead.Await(ctx, changed)
}

func (l *leader) servesKey(key []byte) bool { return l.shape.serves() && l.shape.Keys.Contains(key) }

// serves reports whether the Lead serves every key of the lock.
func (l *leader) serves(lock txn.Lock) bool {
	if lock.Key != nil {
		return l.servesKey(lock.Key)
	}
	return l.shape.serves() && l.shape.Keys.Covers(lock.Range)
}

func (l *leader) servesWrites(writes []txn.Write) bool {
	return !slices.ContainsFunc(writes, func(w txn.Write) bool { return !l.serves(w.Lock()) })
}

// moved is the answer to a request for keys that the Lead does not serve.
func (l *leader) moved() error {
	return txn.Moved.Errorf("shard %d does not serve these keys: it is being, or has been, split or merged", l.lead.Group())
}
