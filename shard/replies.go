package shard

import (
	"context"

	"github.com/kvd-db/kvd/internal/limit/memory"
	"github.com/kvd-db/kvd/internal/storage/mvcc"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// The values that a read returns count against the node's memory for replies,
// from the moment that they leave the engine. A bundle has no caller of its own
// to count them for, so it declines large ones.

func valueBytes(values []txn.Value) (size int) {
	for _, value := range values {
		size += len(value.Data)
	}
	return size
}

func pageBytes(page txn.Page) (size int) {
	for _, pair := range page.Pairs {
		size += len(pair.Key) + len(pair.Value)
	}
	return size
}

// countRemembered counts the values that were found in memory, as far as they
// fit in a reply.
func countRemembered(ctx context.Context, v View, values []txn.Value) error {
	size := min(valueBytes(values), txn.MaxValueBytes)
	if v.noWait && size > memory.Medium {
		return rpc.ErrDeclined
	}
	return memory.Count(ctx, size)
}

func (l *leader) storedValues(ctx context.Context, v View, keys [][]byte) ([]txn.Value, error) {
	return memory.Read(ctx, l.config.readers, func() ([]txn.Value, error) {
		values, err := mvcc.Get(l.machine.db, keys, v.time())
		if v.noWait && valueBytes(values) > memory.Medium {
			return nil, rpc.ErrDeclined
		}
		return values, err
	}, valueBytes)
}

func (l *leader) storedPage(ctx context.Context, q txn.Query, at txn.Timestamp) (txn.Page, error) {
	return memory.Read(ctx, l.config.readers, func() (txn.Page, error) { return mvcc.Scan(l.machine.db, q, at) }, pageBytes)
}

// pageRange returns the keys that q's first page covers. It keeps no rows,
// so it only waits for its turn to read.
func (l *leader) pageRange(ctx context.Context, q txn.Query, at txn.Timestamp) (txn.Range, error) {
	return memory.Read(ctx, l.config.readers, func() (txn.Range, error) {
		page, err := mvcc.Scan(l.machine.db, q, at)
		return page.Covered, err
	}, func(txn.Range) int { return 0 })
}
