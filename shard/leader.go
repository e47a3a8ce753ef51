package shard

import (
	"context"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard/internal/locks"
	"github.com/kvd-db/kvd/txn"
)

// keptEnds bounds what is remembered of transactions that have lost their locks.
// No guarantee rests on that.
const keptEnds = 512

// leader is what a shard keeps in memory for one Lead.
type leader struct {
	config  *Config
	machine *machine
	lead    *replica.Lead
	shape   *Descriptor

	// Commands are proposed under mu, so the log's order is the lock table's.
	mu      sync.Mutex
	locks   *locks.Table
	pruning bool // prune is running
	holders map[txn.ID]*holder
	// lockWaits holds the start of each wait for a lock that has not ended.
	lockWaits map[*time.Time]struct{}
	serial    uint64
	losses    txn.Recent[*txn.Error]
	// over holds those that their gateways have ended. A request that its Release
	// overtook would take locks that nobody frees until they expire.
	over txn.Recent[bool]
	// finishing holds each FINISH that is not yet applied, and unapplied the
	// writes of those that commit. Their locks are already free.
	finishing map[txn.ID]completion
	unapplied map[string]unappliedWrite
	// bulkCommits counts those among finishing that keep their locks meanwhile.
	bulkCommits int
	traffic     traffic
	cache       cache
}

// holder is a transaction that has, or waits for, locks here.
type holder struct {
	locks.Holder
	token  txn.Token
	step   SealStep
	writes []txn.Write // the last chunk, once evaluated
	// ready says that it was sealed, and that all its conditions hold.
	ready  bool
	unmet  *txn.Error // among the staged chunks
	staged int        // chunks proposed
	// intent is set once the writes are on their way into the log for good.
	intent *intent
	// decided says that their fate is known.
	decided bool
	// entry is its latest proposal, or nil if it was recovered.
	entry *replica.Proposal
	// silence counts reaper ticks since its gateway spoke, or since it prepared.
	silence int
	asking  bool
	doubt   doubt
}

func (h *holder) prepared() bool { return h.intent != nil && h.intent.Coordinator != 0 }

func (l *leader) hit(point failpoint.Point, id txn.ID) {
	l.config.Failpoints.Hit(point, l.lead.Group(), id)
}

func (l *leader) propose(c command, pace replica.Pace, then func()) *replica.Proposal {
	return l.lead.Propose(codec.Encode(&c), pace, then)
}

// await waits, without mu, for h to change.
func (l *leader) await(ctx context.Context, h *locks.Holder) error {
	changed := h.Changed()
	l.mu.Unlock()
	defer l.mu.Lock()
	return l.lead.Await(ctx, changed)
}

// released is the lock table's notice that a holder is gone.
func (l *leader) released(gone *locks.Holder) {
	id := gone.Age.ID
	h := l.holders[id]
	h.assertReleasable()
	delete(l.holders, id)
	if h.intent == nil && h.staged > 0 {
		l.propose(command{Discard: &h.token}, replica.Lazy, nil)
	}
	if gone.Loss != nil {
		l.losses.Add(id, gone.Loss)
	}
	if l.locks.NeedsPruning() && !l.pruning {
		l.pruning = l.config.Tasks.Go(l.prune)
	}
}

// prune clears away a large transaction's locks, and frees mu between the steps.
func (l *leader) prune() {
	for more := true; more; runtime.Gosched() {
		l.mu.Lock()
		l.locks.Prune()
		more = l.locks.NeedsPruning()
		l.pruning = more
		l.mu.Unlock()
	}
}

func (l *leader) lost(id txn.ID) error {
	if why := l.losses.Get(id); why != nil {
		return why
	}
	return txn.Aborted.Errorf("it lost its locks on shard %d, most likely to a change of leader, a split or a merge", l.lead.Group()).Because(txn.CauseLocksLost, nil)
}

// find returns the holder that a token was issued to, if it still has its locks.
func (l *leader) find(id txn.ID, token txn.Token) (*holder, error) {
	if h := l.holders[id]; h != nil && h.token == token && !token.IsZero() {
		return h, nil
	}
	return nil, l.lost(id)
}

// enter returns a claim's holder, making one if the claim has no token yet.
func (l *leader) enter(c *TxnRef) (*holder, error) {
	if !c.Token.IsZero() {
		return l.find(c.Age.ID, c.Token)
	}
	h := l.holders[c.Age.ID]
	if h == nil && l.over.Get(c.Age.ID) {
		return nil, txn.Aborted.Errorf("it has ended").Because(txn.CauseCancelled, nil)
	} else if h == nil {
		l.serial++
		h = &holder{Holder: locks.Holder{Age: c.Age}, token: txn.Token{Lead: uint64(l.lead.First()), Serial: l.serial}}
		l.holders[c.Age.ID] = h
	}
	return h, nil
}

// withHolder runs fn under mu with the claim's holder. A transaction that is
// wounded before it has had any answer from this shard has seen nothing here,
// so it starts over with a new token instead of aborting.
func (l *leader) withHolder(ctx context.Context, c *TxnRef, fn func(*holder) error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for {
		if err := l.lead.Err(); err != nil {
			return err
		}
		if ctx.Err() != nil {
			return txn.NoReply.Errorf("the request was cancelled")
		}
		h, err := l.enter(c)
		if err != nil {
			return err
		}
		if h.Phase != locks.Pinned {
			h.silence = 0
		}
		if err = fn(h); err == nil || h.Phase != locks.Released || !h.Wounded() || !c.Token.IsZero() {
			return err
		}
	}
}

var errStale = txn.Aborted.Errorf("the request is older than the transaction's commit")

// acquire waits until h has the lock. The caller holds mu.
func (l *leader) acquire(ctx context.Context, h *holder, lock txn.Lock) error {
	for queued := false; ; {
		switch {
		case h.Phase == locks.Released:
			return l.lost(h.Age.ID)
		case h.Phase != locks.Open:
			return errStale
		case !h.Waiting():
			if err := l.locks.Afford(&h.Holder, lock); err != nil {
				return err
			}
			// Asked again after each wait, because a copy of this request may
			// have queued, or cancelled, in its place.
			queued = true
			if l.locks.Acquire(&h.Holder, lock) {
				return nil
			}
		}
		if err := l.awaitLock(ctx, &h.Holder); err != nil {
			if queued {
				l.locks.Cancel(&h.Holder)
			}
			return err
		}
	}
}

func (l *leader) acquireWrites(ctx context.Context, h *holder, writes []txn.Write) error {
	if len(writes) == 0 && h.Phase != locks.Open {
		return errStale
	}
	for _, w := range writes {
		if err := l.acquire(ctx, h, w.Lock()); err != nil {
			return err
		}
	}
	return nil
}

// check succeeds if the transaction has held its locks from their grant until
// now, at a leader that has not been replaced.
func (l *leader) check(ctx context.Context, id txn.ID, token txn.Token) error {
	if err := l.lead.Confirm(ctx); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	_, err := l.find(id, token)
	return err
}

func (l *leader) validate(ctx context.Context, c *TxnRef) (*rpc.Empty, error) {
	return nil, l.check(ctx, c.Age.ID, c.Token)
}

func (l *leader) release(_ context.Context, c *TxnRef) (*rpc.Empty, error) {
	l.mu.Lock()
	l.over.Add(c.Age.ID, true)
	l.mu.Unlock()
	l.drop(c.Age.ID, nil)
	return nil, nil
}

// drop frees a transaction's locks, unless an entry depends on them.
func (l *leader) drop(id txn.ID, why *txn.Error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if h := l.holders[id]; h != nil && h.Phase != locks.Pinned {
		l.locks.Release(&h.Holder, why)
	}
}

// owns refuses writes outside the shard.
func (l *leader) owns(writes []txn.Write) error {
	if slices.ContainsFunc(writes, func(w txn.Write) bool { return !l.has(w.Lock()) }) {
		return l.moved()
	}
	return nil
}
