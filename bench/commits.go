package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/loadgen"
	"github.com/kvd-db/kvd/kv"
)

// writeAcross returns an operation that commits one write on each of n random
// shards. The data must be split evenly over the given number of shards.
func writeAcross(c *kvdCluster, data loadgen.Data, n, shards int) loadgen.Operation {
	value := make([]byte, data.ValueBytes)
	perShard := data.Keys / shards
	return func(ctx context.Context) error {
		keys, values := make([][]byte, n), make([][]byte, n)
		for i, shard := range rand.Perm(shards)[:n] {
			keys[i], values[i] = data.Key(shard*perShard+rand.IntN(perShard)), value
		}
		return c.store.Load(ctx, keys, values)
	}
}

// fanOut times a commit against the number of shards that it writes.
func (s *settings) fanOut(ctx context.Context) error {
	const shards = 50
	widths := []int{1, 2, 5, 10, 25, shards}
	return s.withKVD(ctx, accounts(), shards, nil, func(c *kvdCluster) error {
		rounds := make([]series, len(widths))
		for range s.rounds {
			for i, n := range widths {
				m, err := s.measure(ctx, &c.deployment, writeAcross(c, accounts(), n, shards), 1)
				if err != nil {
					return err
				}
				rounds[i] = append(rounds[i], m)
			}
		}
		t := s.table("A commit over many shards, 1 client", "Shards", "Mean, ms", "p99, ms", "Mean × one shard")
		for i, m := range rounds {
			t.row(strconv.Itoa(widths[i]), m.of(mean).String(), m.of(p99).String(), figure(m.of(mean).median/rounds[0].of(mean).median))
		}
		return nil
	})
}

// counts reports the Raft entries, syncs and calls per operation. The figures
// include heartbeats.
func (s *settings) counts(ctx context.Context) error {
	return s.withKVD(ctx, accounts(), 4, nil, func(c *kvdCluster) error {
		t := s.table("Work per operation, over all three nodes", "Workload", "Raft entries", "Syncs", "Calls between nodes")
		for _, sc := range scenarios() {
			if sc.hot {
				continue
			}
			op, err := accounts().Operation(sc.kind, c.store)
			if err != nil {
				return err
			}
			var done atomic.Uint64
			work, err := c.counting(ctx, func() error {
				_, err := s.measure(ctx, &c.deployment, func(ctx context.Context) error {
					done.Add(1)
					return op(ctx)
				}, sc.clients)
				return err
			})
			if err != nil {
				return err
			}
			each := func(n uint64) string { return fmt.Sprintf("%.3f", float64(n)/float64(done.Load())) }
			t.row(sc.name, each(work.Entries), each(work.Syncs), each(work.Calls))
		}
		return nil
	})
}

// large commits big transactions while small ones go on.
func (s *settings) large(ctx context.Context) error {
	return s.withKVD(ctx, accounts(), 4, nil, func(c *kvdCluster) error {
		t := s.table("Large transactions, beside 16 clients of transfers", "Transaction", "Commit, s", "Transfers per second", "Their p99, ms", "Elections", "Peak MiB of a node")
		sizes := []struct {
			name        string
			keys, bytes int
		}{{"100,000 keys", 100_000, 128}, {"64 MiB", 64, 1 << 20}}
		for _, big := range sizes {
			var took time.Duration
			var small loadgen.Result
			work, err := c.counting(ctx, func() (err error) {
				small, err = besideTransfers(ctx, c, func() error {
					start := time.Now()
					_, err := c.db.Update(ctx, func(tx *kv.Tx) error { return fill(tx, big.keys, big.bytes) })
					took = time.Since(start)
					return err
				})
				return err
			})
			if err != nil {
				return err
			}
			t.row(big.name, figure(took.Seconds()), figure(small.Rate()), figure(millis(small.P99)),
				strconv.FormatUint(work.terms, 10), figure(float64(peakResident(c.servers))))
		}
		return nil
	})
}

// fill writes the given number of keys, spread among the accounts on every shard.
// Each key and its value together have the given number of bytes.
func fill(tx *kv.Tx, keys, bytes int) error {
	data := accounts()
	random := rand.NewChaCha8([32]byte{})
	for i := range keys {
		key := fmt.Appendf(data.Key(i*data.Keys/keys), "/%d", i)
		value := make([]byte, bytes-len(key))
		_, _ = random.Read(value) // never fails
		if err := tx.Put(key, value); err != nil {
			return err
		}
	}
	return nil
}

// besideTransfers measures transfers for as long as fn runs.
func besideTransfers(ctx context.Context, c *kvdCluster, fn func() error) (loadgen.Result, error) {
	op, err := accounts().Operation(loadgen.Transfer, c.store)
	if err != nil {
		return loadgen.Result{}, err
	}
	var failure error
	result, err := loadgen.Run(ctx, op, loadgen.Plan{Clients: 16, Warmup: time.Second, During: func() { failure = fn() }})
	if err == nil {
		err = failure
	}
	return result, err
}
