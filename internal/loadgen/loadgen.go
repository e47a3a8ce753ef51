// Package loadgen generates the load of kvctl bench, and of the benchmarks that
// compare kvd with other databases.
//
// Data is a set of accounts in a Store. Data.Operation returns one request of a
// workload, Run repeats that request from many clients and measures it, and
// Data.Audit checks afterwards that no money was made or lost.
package loadgen

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
)

// Kind names a workload.
type Kind string

// The workloads.
const (
	// Transfer reads two random accounts for update, and writes both.
	Transfer Kind = "transfer"
	// Optimistic is a transfer that reads without locks. Only KVD runs it.
	Optimistic Kind = "optimistic"
	// Guarded is a transfer in one request: two adds, one with a minimum. Only
	// KVD runs it, and only on Bare data.
	Guarded Kind = "guarded"
	// Put overwrites a random key.
	Put Kind = "put"
	// Get reads a random key, linearizably.
	Get Kind = "get"
)

// Store is a database under test.
type Store interface {
	Put(ctx context.Context, key, value []byte) error
	Get(ctx context.Context, key []byte) ([]byte, error)
	// Update reads the keys for update and writes what change returns, in one
	// serializable transaction that it retries until it commits.
	Update(ctx context.Context, keys [][]byte, change func(values [][]byte) ([][]byte, error)) error
	// Load writes the pairs, in any number of transactions.
	Load(ctx context.Context, keys, values [][]byte) error
	// Scan passes visit the value of each key with the prefix, all from one moment.
	Scan(ctx context.Context, prefix []byte, visit func(value []byte) error) error
}

// Data is a set of accounts. Each value is a balance, padded to a fixed size.
type Data struct {
	Prefix     string
	Keys       int
	ValueBytes int
	// Stride is the distance between the numbers of neighbouring keys. It lets a few
	// accounts span the shards of a larger set. Zero means one.
	Stride int
	// Bare leaves the padding out, so that an add can read the balances.
	Bare bool
}

const (
	openingBalance = 1000
	// balanceBytes is the width of the balance, and so the smallest value.
	balanceBytes = 20
	loadBatch    = 1000
)

// Check refuses data that cannot be laid out.
func (d Data) Check() error {
	switch {
	case d.Keys < 2:
		return fmt.Errorf("a workload needs at least 2 keys, not %d", d.Keys)
	case d.ValueBytes < balanceBytes && !d.Bare:
		return fmt.Errorf("a value needs at least %d bytes, not %d", balanceBytes, d.ValueBytes)
	}
	return nil
}

// Key returns the key of account i. Keys sort as their numbers do.
func (d Data) Key(i int) []byte {
	digits := strconv.AppendInt(make([]byte, 0, 20), int64(i*max(d.Stride, 1)), 10)
	key := append(make([]byte, 0, len(d.Prefix)+10), d.Prefix...)
	return append(append(key, "0000000000"[min(len(digits), 10):]...), digits...)
}

// value pads a balance with random bytes, so that compression gains nothing.
func (d Data) value(balance int64) []byte {
	v := strconv.AppendInt(make([]byte, 0, d.ValueBytes+8), balance, 10)
	if d.Bare {
		return v
	}
	for len(v) < balanceBytes {
		v = append(v, ' ')
	}
	for len(v) < d.ValueBytes {
		n := rand.Uint64()
		v = append(v, byte(n), byte(n>>8), byte(n>>16), byte(n>>24), byte(n>>32), byte(n>>40), byte(n>>48), byte(n>>56))
	}
	return v[:d.ValueBytes]
}

func balanceOf(value []byte) (int64, error) {
	if len(value) == 0 {
		return 0, errors.New("an account is missing or empty")
	}
	return strconv.ParseInt(string(bytes.TrimRight(value[:min(len(value), balanceBytes)], " ")), 10, 64)
}

// Load opens every account.
func (d Data) Load(ctx context.Context, s Store) error {
	batch := max(1, min(loadBatch, (1<<20)/max(d.ValueBytes, balanceBytes)))
	for first := 0; first < d.Keys; first += batch {
		var keys, values [][]byte
		for i := first; i < min(first+batch, d.Keys); i++ {
			keys = append(keys, d.Key(i))
			values = append(values, d.value(openingBalance))
		}
		if err := s.Load(ctx, keys, values); err != nil {
			return fmt.Errorf("loading keys from %d: %w", first, err)
		}
	}
	return nil
}

// Audit fails unless every account is there and their total is unchanged.
func (d Data) Audit(ctx context.Context, s Store) error {
	var accounts int
	var total int64
	count := func(value []byte) error {
		balance, err := balanceOf(value)
		accounts++
		total += balance
		return err
	}
	if err := s.Scan(ctx, []byte(d.Prefix), count); err != nil {
		return err
	}
	if want := int64(d.Keys) * openingBalance; accounts != d.Keys || total != want {
		return fmt.Errorf("%d accounts hold %d; %d should hold %d", accounts, total, d.Keys, want)
	}
	return nil
}

// Operation is one request of a client.
type Operation func(context.Context) error

// Operation returns a workload's request. Puts write the opening balance, so
// they must not be mixed with transfers on the same data.
func (d Data) Operation(kind Kind, s Store) (Operation, error) {
	switch kind {
	case Put:
		return func(ctx context.Context) error {
			return s.Put(ctx, d.Key(rand.IntN(d.Keys)), d.value(openingBalance))
		}, nil
	case Get:
		return func(ctx context.Context) error {
			value, err := s.Get(ctx, d.Key(rand.IntN(d.Keys)))
			if err == nil && !d.Bare && len(value) != d.ValueBytes {
				err = fmt.Errorf("read %d bytes, and had written %d", len(value), d.ValueBytes)
			}
			return err
		}, nil
	case Transfer:
		return func(ctx context.Context) error { return s.Update(ctx, d.pair(), d.transfer) }, nil
	case Optimistic, Guarded:
		return d.kvdTransfer(kind, s)
	}
	return nil, fmt.Errorf("unknown workload %q; choose %s, %s, %s, %s or %s", kind, Guarded, Optimistic, Transfer, Put, Get)
}

// pair picks two different accounts.
func (d Data) pair() [][]byte {
	from := rand.IntN(d.Keys)
	return [][]byte{d.Key(from), d.Key((from + 1 + rand.IntN(d.Keys-1)) % d.Keys)}
}

func (d Data) transfer(values [][]byte) ([][]byte, error) {
	from, err := balanceOf(values[0])
	if err != nil {
		return nil, err
	}
	to, err := balanceOf(values[1])
	return [][]byte{d.value(from - 1), d.value(to + 1)}, err
}
