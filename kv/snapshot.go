package kv

import (
	"context"
	"iter"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/txn"
)

// Snapshot reads the whole store as it was at one timestamp. It is safe for
// concurrent use, and valid until the function that received it returns.
//
// An open snapshot keeps its versions for up to an hour beyond the cluster's
// history. After that, reads fail with ErrTooOld.
type Snapshot struct {
	snapshot *client.Snapshot
}

// Timestamp is the time that the snapshot reads at.
func (s *Snapshot) Timestamp() Timestamp { return Timestamp(s.snapshot.Timestamp()) }

var errSnapshotLock = txn.Invalid.Errorf("a snapshot takes no locks; use ForUpdate in a transaction")

func (s *Snapshot) get(ctx context.Context, keys [][]byte, options []ReadOption) ([]txn.Value, error) {
	if read(options).forUpdate {
		return nil, errSnapshotLock
	}
	return s.snapshot.Get(ctx, keys)
}

// Get returns the value of key, or ErrNotFound.
func (s *Snapshot) Get(ctx context.Context, key []byte, options ...ReadOption) ([]byte, error) {
	return single(s.get(ctx, [][]byte{key}, options))
}

// GetMany returns one value for each key: nil if the key is missing, and not
// nil if its value is empty.
func (s *Snapshot) GetMany(ctx context.Context, keys [][]byte, options ...ReadOption) ([][]byte, error) {
	return many(s.get(ctx, keys, options))
}

// Scan yields the rows of r in key order, and ends after yielding an error.
func (s *Snapshot) Scan(ctx context.Context, r Range, options ...ReadOption) iter.Seq2[Pair, error] {
	o := read(options)
	if o.forUpdate {
		return func(yield func(Pair, error) bool) { yield(Pair{}, errSnapshotLock) }
	}
	o.query.Range = r.internal()
	return rows(s.snapshot.Scan(ctx, o.query), o.query.KeysOnly)
}
