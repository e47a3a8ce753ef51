package workload

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"

	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/history"
)

// finalTries bounds the attempts at one final read.
const finalTries = 100

// value is the input or the output of an operation.
type value interface {
	history.Value
	// Wrote reports whether committing the operation changes the data.
	Wrote() bool
}

// reader is a kv.Tx or a kv.Snapshot.
type reader interface {
	GetMany(ctx context.Context, keys [][]byte, options ...kv.ReadOption) ([][]byte, error)
	Scan(ctx context.Context, r kv.Range, options ...kv.ReadOption) iter.Seq2[kv.Pair, error]
}

// client runs operations and records them.
type client struct {
	db *kv.DB
	*outcomes
}

// call records an operation that has no attempts to tell apart.
func (c client) call(f string, input value, run func() (value, error)) bool {
	call := c.log.Invoke(f, input)
	output, err := run()
	return c.complete(call, output, err)
}

// view records a read of a snapshot.
func (c client) view(ctx context.Context, f string, input value, read func(reader) (value, error)) bool {
	return c.call(f, input, func() (output value, err error) {
		err = c.db.View(ctx, func(s *kv.Snapshot) (err error) {
			output, err = read(s)
			return err
		})
		return output, err
	})
}

// observe records a read, made on a snapshot or, less often, under locks.
func (c client) observe(ctx context.Context, rng *rand.Rand, f string, input value, read func(reader) (value, error)) {
	if rng.IntN(4) > 0 {
		c.view(ctx, f, input, read)
		return
	}
	transact(ctx, c, rng, f, func() value { return input }, func(tx *kv.Tx, _ value) (value, error) { return read(tx) })
}

// persist repeats a final read until it succeeds.
func persist(ctx context.Context, read func() bool) bool {
	for range finalTries {
		if read() {
			return true
		}
		if !pause(ctx) {
			break
		}
	}
	return false
}

// someLocks chooses between taking exclusive locks at the read and at the commit.
func someLocks(rng *rand.Rand) []kv.ReadOption {
	if rng.IntN(2) == 0 {
		return []kv.ReadOption{kv.ForUpdate()}
	}
	return nil
}

// ifNumber requires that a key holds n. A missing key is zero.
func ifNumber(n int) kv.WriteOption {
	if n == 0 {
		return kv.IfAbsent()
	}
	return kv.IfValue(encode(n))
}

// get reads the number at key without a transaction. A missing key is zero.
func (c client) get(ctx context.Context, key []byte) (int, error) {
	text, err := c.db.Get(ctx, key)
	if errors.Is(err, kv.ErrNotFound) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	return decode(key, text)
}

// getNumbers reads the numbers at keys. A missing key is zero.
func getNumbers(ctx context.Context, r reader, keys [][]byte, options ...kv.ReadOption) ([]int, error) {
	texts, err := r.GetMany(ctx, keys, options...)
	if err != nil {
		return nil, err
	}
	if len(texts) != len(keys) {
		return nil, fmt.Errorf("%d values came back for %d keys", len(texts), len(keys))
	}
	numbers := make([]int, len(keys))
	for i, text := range texts {
		if text == nil {
			continue
		}
		if numbers[i], err = decode(keys[i], text); err != nil {
			return nil, err
		}
	}
	return numbers, nil
}

// scanNumbers reads the numbers in the ranges, in order.
func scanNumbers(ctx context.Context, r reader, ranges []kv.Range, options ...kv.ReadOption) (numbers []int, err error) {
	for _, bounds := range ranges {
		for pair, err := range r.Scan(ctx, bounds, options...) {
			if err != nil {
				return nil, err
			}
			n, err := decode(pair.Key, pair.Value)
			if err != nil {
				return nil, err
			}
			numbers = append(numbers, n)
		}
	}
	return numbers, nil
}
