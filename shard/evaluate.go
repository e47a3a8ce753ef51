package shard

import (
	"cmp"
	"context"
	"slices"

	"github.com/kvd-db/kvd/internal/storage/mvcc"
	"github.com/kvd-db/kvd/txn"
)

// evaluated is a chunk of writes as it is logged: only puts and deletions.
type evaluated struct {
	writes []txn.Write
	// unmet is the first condition that failed. It is a read like any other, so
	// it counts only once the transaction's locks are known to have held.
	unmet *txn.Error
}

func plain(writes []txn.Write) bool {
	return !slices.ContainsFunc(writes, func(w txn.Write) bool { return w.Conditional() || !w.Op.Changes() })
}

// evaluate works out conditions and sums, and validates an optimistic
// transaction's reads. The transaction has all their locks; the caller does not
// hold mu.
func (l *leader) evaluate(chunk Writes) (e evaluated, err error) {
	if plain(chunk.List) {
		return evaluated{writes: chunk.List}, nil
	}
	for rest := chunk.List; len(rest) > 0 && err == nil; {
		chain := rest[:txn.Chain(rest)]
		switch rest = rest[len(chain):]; chain[0].Op {
		case txn.Unchanged, txn.RangeUnchanged:
			err = l.unchanged(chain[0], chunk.ReadAt)
		case txn.DeleteRange:
			e.writes = append(e.writes, chain[0])
		default:
			err = l.evaluateChain(chain, &e)
		}
	}
	return e, err
}

func (l *leader) evaluateChain(chain []txn.Write, e *evaluated) (err error) {
	var value txn.Value
	if chain[0].Conditional() {
		if value, err = l.latest(chain[0].Key); err != nil {
			return err
		}
	}
	for _, w := range chain {
		if value, err = w.Evaluate(value); err != nil {
			e.unmet = cmp.Or(e.unmet, txn.AsError(err))
			return nil
		}
	}
	result := txn.Write{Op: txn.Delete, Key: chain[0].Key}
	if value.Found {
		result.Op, result.Value = txn.Put, value.Data
	}
	e.writes = append(e.writes, result)
	return nil
}

// latest reads a key that nobody else can write.
func (l *leader) latest(key []byte) (txn.Value, error) {
	l.mu.Lock()
	value, known := l.remembered(key, mvcc.Latest)
	commits := l.cache.commits
	l.mu.Unlock()
	if known {
		return value, nil
	}
	// The value goes into no reply, so there is no call to count it for.
	values, err := l.fetch(context.Background(), &GetRequest{Keys: [][]byte{key}}, make([]txn.Value, 1), []int{0}, commits)
	if err != nil {
		return txn.Value{}, err
	}
	return values[0], nil
}

// unchanged fails if what was read has been written since the snapshot. A write
// moves from memory to the engine, so they are searched in that order.
func (l *leader) unchanged(read txn.Write, since txn.Timestamp) (err error) {
	key := l.unappliedSince(read, since)
	if key == nil {
		if key, err = mvcc.WrittenSince(l.machine.db, read.Range(), since); err != nil {
			return err
		}
	}
	if key != nil {
		return txn.Aborted.Errorf("another transaction wrote key %s after this one's snapshot", txn.Quote(key)).Because(txn.CauseChanged, key)
	}
	if since < txn.Timestamp(l.machine.horizon.Load()) {
		return txn.Aborted.Errorf("its snapshot is older than the history, so its reads cannot be validated").Because(txn.CauseExpired, nil)
	}
	return nil
}

func (l *leader) unappliedSince(read txn.Write, since txn.Timestamp) []byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !read.Op.Ranged() {
		if l.unapplied[string(read.Key)].at > since {
			return read.Key
		}
		return nil
	}
	for key, w := range l.unapplied {
		if w.at > since && read.Range().Contains([]byte(key)) {
			return []byte(key)
		}
	}
	return nil
}
