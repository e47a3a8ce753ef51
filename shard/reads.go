package shard

import (
	"context"
	"slices"

	"github.com/kvd-db/kvd/internal/storage/mvcc"
	"github.com/kvd-db/kvd/replica"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/shard/internal/locks"
	"github.com/kvd-db/kvd/txn"
)

func (v View) mode() txn.Mode {
	if v.ForUpdate {
		return txn.Exclusive
	}
	return txn.Shared
}

func (v View) time() txn.Timestamp {
	if v.At == 0 || v.Txn != nil {
		return mvcc.Latest
	}
	return v.At
}

// beginRead returns once the wanted keys can be read without a writer in the way. It
// then runs ready under mu, and returns the transaction's token if there is one.
func (l *leader) beginRead(ctx context.Context, v View, wanted []txn.Lock, ready func()) (txn.Token, error) {
	if slices.ContainsFunc(wanted, func(lock txn.Lock) bool { return !l.serves(lock) }) {
		return txn.Token{}, l.moved()
	}
	if v.Txn == nil {
		return txn.Token{}, l.awaitWriters(ctx, v, wanted, ready)
	}
	return l.takeReadLocks(ctx, v, wanted, ready)
}

// takeReadLocks is beginRead for a transaction. It leaves the confirmation of
// leadership to the commit: a read may be stale, but then its transaction cannot commit.
func (l *leader) takeReadLocks(ctx context.Context, v View, wanted []txn.Lock, ready func()) (token txn.Token, err error) {
	err = l.withHolder(ctx, v.Txn, func(h *holder) error {
		for _, lock := range wanted {
			if lock.Key == nil && h.Ranges() >= txn.MaxRanges {
				return txn.TooLarge.Errorf("the transaction has scanned %d separate ranges on one shard, which is the limit; use fewer, wider scans", txn.MaxRanges)
			}
			if v.noWait {
				mayTry := h.state == stateOpen && !h.Waiting()
				if !mayTry || !l.tryAcquireLocked(h, lock) {
					return rpc.ErrDeclined
				}
			}
			if err := l.acquireLocked(ctx, h, lock); err != nil {
				return err
			}
		}
		token = h.token
		ready()
		return nil
	})
	return token, err
}

// awaitWriters is beginRead for a lock-free read. It waits for each writer of the keys
// that may commit at or below the time of the read.
func (l *leader) awaitWriters(ctx context.Context, v View, wanted []txn.Lock, ready func()) error {
	if err := l.lead.ConfirmWith(ctx, v.TermAck); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	// Whoever seals from now on gets a later timestamp than this read has. So only
	// the present writers matter, and a stream of new ones cannot starve the read.
	var writers []*locks.Holder
	for _, lock := range wanted {
		writers = l.locks.ReadBlockers(lock, v.At, writers)
	}
	for _, h := range writers {
		for h.BlocksRead(v.At) {
			if v.FailOnPrepared && l.holders[h.Age.ID].state == stateAwaitsCaller {
				return txn.PreparedError(h.Age.ID)
			}
			if err := l.awaitLocked(ctx, h); err != nil {
				return err
			}
		}
	}
	ready()
	return nil
}

// verify checks, after the engine was read, that what was read can be trusted.
// If the Lead has ended, the sender starts the read again at the new leader.
func (l *leader) verify(v View, token txn.Token) error {
	if err := l.lead.Err(); err != nil {
		return err
	}
	if v.Txn != nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		_, err := l.findLocked(v.Txn.Age.ID, token)
		return err
	}
	if horizon := txn.Timestamp(l.machine.horizon.Load()); v.time() < horizon {
		return txn.TooOld.Errorf("versions from before %d have been collected, and the read is at %d", horizon, v.At)
	}
	return nil
}

func (l *leader) get(ctx context.Context, req *GetRequest) (*GetReply, error) {
	v := req.View
	wanted := make([]txn.Lock, len(req.Keys))
	for i, key := range req.Keys {
		wanted[i] = txn.Lock{Mode: v.mode(), Key: key}
	}
	values := make([]txn.Value, len(req.Keys))
	var missing []int
	var commits uint64
	token, err := l.beginRead(ctx, v, wanted, func() {
		for i, key := range req.Keys {
			l.traffic.note(key)
			var known bool
			values[i], known = l.rememberedLocked(key, v.time())
			if !known {
				missing = append(missing, i)
			}
		}
		commits = l.cache.commits
	})
	if err != nil {
		return nil, err
	}
	if err := countRemembered(ctx, v, values); err != nil {
		return nil, err
	}
	if len(missing) > 0 {
		values, err = l.fetch(ctx, req, values, missing, commits)
		if err != nil {
			return nil, err
		}
	}
	values, _ = txn.Chunk(values, func(v txn.Value) int { return len(v.Data) })
	return &GetReply{Token: token, Values: values}, l.verify(v, token)
}

// rememberedLocked returns a key's value if it is in memory.
func (l *leader) rememberedLocked(key []byte, at txn.Timestamp) (value txn.Value, known bool) {
	if at == mvcc.Latest {
		if value, cached := l.cache.values[string(key)]; cached {
			return value, true
		}
	}
	w, known := l.unapplied[string(key)]
	return w.value, known && w.at <= at
}

// fetch fills in the missing values from the engine, and cuts the list short
// where they stop fitting in a chunk. It caches them if l.cache.commits still equals
// commits, since they may otherwise be stale.
func (l *leader) fetch(ctx context.Context, req *GetRequest, values []txn.Value, missing []int, commits uint64) ([]txn.Value, error) {
	keys := make([][]byte, len(missing))
	for n, i := range missing {
		keys[n] = req.Keys[i]
	}
	stored, err := l.storedValues(ctx, req.View, keys)
	if err != nil {
		return nil, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for n, value := range stored {
		values[missing[n]] = value
		if req.View.time() == mvcc.Latest && commits == l.cache.commits {
			l.cache.put(string(keys[n]), value)
		}
	}
	if len(stored) < len(missing) {
		values = values[:missing[len(stored)]]
	}
	return values, nil
}

// crowded reports whether a lock-free scan should wait only for the writers of its
// own page. Otherwise it could search many locks, or wait for a long commit further on.
func (l *leader) crowded() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.bulkCommits > 0 || l.locks.Crowded()
}

func (l *leader) scan(ctx context.Context, req *ScanRequest) (*ScanReply, error) {
	v, q := req.View, req.Query
	if !l.serves(txn.Lock{Range: q.Range}) {
		return nil, l.moved()
	}
	if v.Txn != nil || l.crowded() {
		// A first look finds where the page ends, so that no more is locked, or waited for.
		covered, err := l.pageRange(ctx, q, v.time())
		if err != nil {
			return nil, err
		}
		q.Range = covered
	}
	// A scan reads only the engine, so the committed writes in its range must get there.
	pending := make(map[*replica.Proposal]bool)
	token, err := l.beginRead(ctx, v, []txn.Lock{{Mode: v.mode(), Range: q.Range}}, func() {
		l.traffic.note(q.Range.Start)
		for key, w := range l.unapplied {
			if w.at <= v.time() && q.Range.Contains([]byte(key)) {
				pending[w.finish] = true
			}
		}
	})
	if err != nil {
		return nil, err
	}
	for finish := range pending {
		l.lead.Hurry()
		if _, err := finish.Wait(ctx); err != nil {
			return nil, err
		}
	}
	page, err := l.storedPage(ctx, q, v.time())
	if err != nil {
		return nil, err
	}
	return &ScanReply{Token: token, Page: page}, l.verify(v, token)
}
