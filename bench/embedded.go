package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"

	bolt "go.etcd.io/bbolt"

	"github.com/kvd-db/kvd/embedded"
	"github.com/kvd-db/kvd/internal/loadgen"
)

// library is a store inside this process, whose puts are synced.
type library struct {
	name string
	open func(ctx context.Context, dir string) (put func(key, value []byte) error, closeStore func() error, err error)
}

func openEmbedded(ctx context.Context, dir string) (func(key, value []byte) error, func() error, error) {
	db, err := embedded.Open(ctx, dir)
	if err != nil {
		return nil, nil, err
	}
	return func(key, value []byte) error { return loadgen.KVD{DB: db}.Put(ctx, key, value) }, db.Close, nil
}

// boltWith opens bbolt for puts through one of its two ways to write.
func boltWith(write func(*bolt.DB, func(*bolt.Tx) error) error) func(context.Context, string) (func(key, value []byte) error, func() error, error) {
	return func(_ context.Context, dir string) (func(key, value []byte) error, func() error, error) {
		db, err := bolt.Open(filepath.Join(dir, "bolt"), 0o600, nil)
		if err != nil {
			return nil, nil, err
		}
		return func(key, value []byte) error {
			return write(db, func(tx *bolt.Tx) error {
				bucket, err := tx.CreateBucketIfNotExists([]byte("kv"))
				if err != nil {
					return err
				}
				return bucket.Put(key, value)
			})
		}, db.Close, nil
	}
}

// embedded compares synced puts of the embedded store with plain bbolt.
func (s *settings) embedded(ctx context.Context) error {
	libraries := []library{{"kvd", openEmbedded}, {"bbolt, Update", boltWith((*bolt.DB).Update)}, {"bbolt, Batch", boltWith((*bolt.DB).Batch)}}
	t := s.table("Embedded, synced puts", "Writers", "Store", "Per second", "p50, ms", "p99, ms")
	for _, writers := range []int{1, 64} {
		rounds := make([]series, len(libraries))
		for range s.rounds {
			for i, lib := range libraries {
				m, err := s.measureLibrary(ctx, lib, writers)
				if err != nil {
					return err
				}
				rounds[i] = append(rounds[i], m)
			}
		}
		for i, m := range rounds {
			t.row(strconv.Itoa(writers), libraries[i].name, m.of(rate).String(), m.of(p50).String(), m.of(p99).String())
		}
	}
	return nil
}

func (s *settings) measureLibrary(ctx context.Context, lib library, writers int) (m sample, err error) {
	data := accounts()
	value := make([]byte, data.ValueBytes)
	err = s.inScratch(func(dir string) error {
		put, closeStore, err := lib.open(ctx, dir)
		if err != nil {
			return err
		}
		m, err = s.measure(ctx, &deployment{servers: []processID{processID(os.Getpid())}},
			func(context.Context) error { return put(data.Key(rand.IntN(data.Keys)), value) }, writers)
		return errors.Join(err, closeStore())
	})
	return m, err
}
