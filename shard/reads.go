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

// unappliedWrite is a committed write whose FINISH is still on its way.
type unappliedWrite struct {
	value  txn.Value
	at     txn.Timestamp
	finish *replica.Proposal
}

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

// secure returns once the locks can be read without a writer in the way: they
// are held or, for a lock-free view, every writer that could matter has ended.
// It runs then under mu, and returns the transaction's token.
func (l *leader) secure(ctx context.Context, v View, wanted []txn.Lock, then func()) (token txn.Token, err error) {
	if slices.ContainsFunc(wanted, func(lock txn.Lock) bool { return !l.has(lock) }) {
		return token, l.moved()
	}
	if v.Txn != nil {
		// Leadership is confirmed at commit. Until then a read may be stale,
		// but its transaction cannot commit.
		err = l.withHolder(ctx, v.Txn, func(h *holder) error {
			for _, lock := range wanted {
				if lock.Key == nil && h.Ranges() >= txn.MaxRanges {
					return txn.TooLarge.Errorf("the transaction has scanned %d separate ranges on one shard, which is the limit; use fewer, wider scans", txn.MaxRanges)
				}
				if v.hasty && (h.Phase != locks.Open || h.Waiting() || !l.try(h, lock)) {
					return rpc.ErrDeclined
				}
				if err := l.acquire(ctx, h, lock); err != nil {
					return err
				}
			}
			token = h.token
			then()
			return nil
		})
		return token, err
	}
	if err := l.lead.ConfirmWith(ctx, v.TermAck); err != nil {
		return token, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	// Whoever seals from now on gets a later timestamp than this read has, so
	// only the present writers matter and a stream of them cannot starve it.
	var writers []*locks.Holder
	for _, lock := range wanted {
		writers = l.locks.Hiding(lock, v.At, writers)
	}
	for _, h := range writers {
		for h.Hides(v.At) {
			if v.FailOnPrepared && l.holders[h.Age.ID].doubt == awaitsCaller {
				return token, txn.PreparedError(h.Age.ID)
			}
			if err := l.await(ctx, h); err != nil {
				return token, err
			}
		}
	}
	then()
	return token, nil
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
		_, err := l.find(v.Txn.Age.ID, token)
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
	token, err := l.secure(ctx, v, wanted, func() {
		for i, key := range req.Keys {
			l.traffic.note(key)
			var known bool
			if values[i], known = l.remembered(key, v.time()); !known {
				missing = append(missing, i)
			}
		}
		commits = l.cache.commits
	})
	if err == nil {
		err = countRemembered(ctx, v, values)
	}
	if err == nil && len(missing) > 0 {
		values, err = l.fetch(ctx, req, values, missing, commits)
	}
	if err != nil {
		return nil, err
	}
	values, _ = txn.Chunk(values, func(v txn.Value) int { return len(v.Data) })
	return &GetReply{Token: token, Values: values}, l.verify(v, token)
}

// remembered returns a key's value if that is in memory. The caller holds mu.
func (l *leader) remembered(key []byte, at txn.Timestamp) (value txn.Value, known bool) {
	if at == mvcc.Latest {
		if value, known = l.cache.values[string(key)]; known {
			return value, true
		}
	}
	w, known := l.unapplied[string(key)]
	return w.value, known && w.at <= at
}

// fetch fills in the missing values from the engine, and cuts the list short
// where they stop fitting in a chunk.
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
	if !l.has(txn.Lock{Range: q.Range}) {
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
	pending := make(map[*replica.Proposal]bool)
	token, err := l.secure(ctx, v, []txn.Lock{{Mode: v.mode(), Range: q.Range}}, func() {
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
