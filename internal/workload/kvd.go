package workload

import (
	"context"

	"github.com/kvd-db/kvd/kv"
)

// KVD is kvd as a Store, through the public client.
type KVD struct{ DB *kv.DB }

// Put implements Store.
func (s KVD) Put(ctx context.Context, key, value []byte) error {
	_, err := s.DB.Put(ctx, key, value)
	return err
}

// Get implements Store.
func (s KVD) Get(ctx context.Context, key []byte) ([]byte, error) { return s.DB.Get(ctx, key) }

// Update implements Store.
func (s KVD) Update(ctx context.Context, keys [][]byte, change func([][]byte) ([][]byte, error)) error {
	_, err := s.DB.Update(ctx, func(tx *kv.Tx) error {
		values, err := tx.GetMany(ctx, keys, kv.ForUpdate())
		if err == nil {
			values, err = change(values)
		}
		if err != nil {
			return err
		}
		return putAll(tx, keys, values)
	})
	return err
}

// Load implements Store.
func (s KVD) Load(ctx context.Context, keys, values [][]byte) error {
	_, err := s.DB.Update(ctx, func(tx *kv.Tx) error { return putAll(tx, keys, values) })
	return err
}

func putAll(tx *kv.Tx, keys, values [][]byte) error {
	for i, key := range keys {
		if err := tx.Put(key, values[i]); err != nil {
			return err
		}
	}
	return nil
}

// Scan implements Store.
func (s KVD) Scan(ctx context.Context, prefix []byte, visit func([]byte) error) error {
	return s.DB.View(ctx, func(snapshot *kv.Snapshot) error {
		for pair, err := range snapshot.Scan(ctx, kv.Prefix(prefix)) {
			if err == nil {
				err = visit(pair.Value)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}
