package loadgen

import (
	"context"
	"errors"
	"fmt"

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
	return s.update(ctx, keys, change)
}

func (s KVD) update(ctx context.Context, keys [][]byte, change func([][]byte) ([][]byte, error), options ...kv.TxOption) error {
	_, err := s.DB.Update(ctx, func(tx *kv.Tx) error {
		values, err := tx.GetMany(ctx, keys, kv.ForUpdate())
		if err != nil {
			return err
		}
		values, err = change(values)
		if err != nil {
			return err
		}
		return putAll(tx, keys, values)
	}, options...)
	return err
}

// kvdTransfer returns one of the transfers that other stores do not have.
func (d Data) kvdTransfer(kind Kind, store Store) (Operation, error) {
	switch s, isKVD := store.(KVD); {
	case !isKVD:
		return nil, fmt.Errorf("only kvd runs the %s workload", kind)
	case kind == Optimistic:
		return func(ctx context.Context) error { return s.update(ctx, d.pair(), d.transfer, kv.Optimistic()) }, nil
	case !d.Bare:
		return nil, fmt.Errorf("the %s workload needs values without padding", kind)
	default:
		return func(ctx context.Context) error { return s.guarded(ctx, d.pair()) }, nil
	}
}

// guarded makes a guarded transfer. A transfer that is refused because the account
// is empty counts as a completed request.
func (s KVD) guarded(ctx context.Context, keys [][]byte) error {
	_, err := s.DB.Update(ctx, func(tx *kv.Tx) error {
		if err := tx.Add(keys[0], -1, kv.Min(0)); err != nil {
			return err
		}
		return tx.Add(keys[1], 1)
	})
	if errors.Is(err, kv.ErrConditionFailed) {
		return nil
	}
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
			if err != nil {
				return err
			}
			if err := visit(pair.Value); err != nil {
				return err
			}
		}
		return nil
	})
}
