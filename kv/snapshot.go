package kv

import (
	"context"
	"iter"

	"github.com/kvd-db/kvd/internal/client"
	"github.com/kvd-db/kvd/txn"
)

// Snapshot reads the whole store as it was at one timestamp. It is safe for concurrent
// use. It is valid until the function that received it returns, and later reads fail
// with ErrTxDone.
//
// While a snapshot is open, the cluster keeps the versions that it reads, for up to an
// hour longer than its usual history. After that, reads fail with ErrTooOld.
type Snapshot struct {
	snapshot *client.Snapshot
}

// Timestamp returns the time that the snapshot reads at. DB.ViewAt accepts it.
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

// GetMany reads the keys in parallel, and returns their values in the same order. The
// value of a missing key is nil, and an empty value is an empty slice that is not nil.
func (s *Snapshot) GetMany(ctx context.Context, keys [][]byte, options ...ReadOption) ([][]byte, error) {
	return many(s.get(ctx, keys, options))
}

// Scan yields the rows of r in key order, and ends after yielding an error. It fetches
// a page of rows at a time.
func (s *Snapshot) Scan(ctx context.Context, r Range, options ...ReadOption) iter.Seq2[Pair, error] {
	o := read(options)
	if o.forUpdate {
		return func(yield func(Pair, error) bool) { yield(Pair{}, errSnapshotLock) }
	}
	o.query.Range = r.internal()
	return rows(s.snapshot.Scan(ctx, o.query), o.query.KeysOnly)
}
