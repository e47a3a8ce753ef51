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

// plain reports whether the writes can be logged as they are.
func plain(writes []txn.Write) bool {
	return !slices.ContainsFunc(writes, func(w txn.Write) bool { return w.Conditional() || !w.Op.Changes() })
}

// evaluate works out conditions and sums, and validates an optimistic
// transaction's reads. The transaction must have the locks of all the writes.
func (l *leader) evaluate(chunk Writes) (evaluated, error) {
	if plain(chunk.List) {
		return evaluated{writes: chunk.List}, nil
	}
	var e evaluated
	for rest := chunk.List; len(rest) > 0; {
		chain := rest[:txn.Chain(rest)]
		rest = rest[len(chain):]
		var err error
		switch first := chain[0]; {
		case first.Op.Kind() == txn.KindRead:
			err = l.checkUnchanged(first, chunk.ReadAt)
		case first.Op == txn.DeleteRange:
			e.writes = append(e.writes, first)
		default:
			err = l.evaluateChain(chain, &e)
		}
		if err != nil {
			return evaluated{}, err
		}
	}
	return e, nil
}

// evaluateChain adds to e the put or the deletion that the changes to one key come to,
// or else the condition that fails.
func (l *leader) evaluateChain(chain []txn.Write, e *evaluated) (err error) {
	var value txn.Value
	if chain[0].Conditional() {
		value, err = l.latest(chain[0].Key)
		if err != nil {
			return err
		}
	}
	for _, w := range chain {
		value, err = w.Evaluate(value)
		if err != nil {
			e.unmet = cmp.Or(e.unmet, txn.AsError(err))
			return nil
		}
	}
	result := txn.Write{Op: txn.Delete, Key: chain[0].Key}
	if value.Found {
		result.Op = txn.Put
		result.Value = value.Data
	}
	e.writes = append(e.writes, result)
	return nil
}

// latest reads a key that nobody else can write.
func (l *leader) latest(key []byte) (txn.Value, error) {
	l.mu.Lock()
	value, known := l.rememberedLocked(key, mvcc.Latest)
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

// checkUnchanged fails if what was read has been written since the snapshot. A write
// moves from memory to the engine, so memory is searched first.
func (l *leader) checkUnchanged(read txn.Write, since txn.Timestamp) (err error) {
	key := l.unappliedSince(read, since)
	if key == nil {
		key, err = mvcc.WrittenSince(l.machine.db, read.Range(), since)
		if err != nil {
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

// unappliedSince returns a key of the read that has an unapplied write after since, or nil.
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
