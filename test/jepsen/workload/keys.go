package workload

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"

	"github.com/kvd-db/kvd/kv"
)

const shards = 4

// SplitKeys returns the boundaries of four shards that every workload spans.
func SplitKeys() [][]byte { return [][]byte{[]byte("1"), []byte("2"), []byte("3")} }

// key returns SHARD/SPACE/N. Within a shard and a space, keys sort by n.
func key(shard int, space string, n int) []byte {
	return fmt.Appendf(nil, "%d/%s/%010d", shard%shards, space, n)
}

// spread returns the key of n, on the shard after that of n-1.
func spread(space string, n int) []byte { return key(n, space, n) }

// span returns the ranges, one on each shard, of the keys from start up to end.
func span(space string, start, end int) []kv.Range {
	ranges := make([]kv.Range, shards)
	for shard := range ranges {
		ranges[shard] = kv.Range{Start: key(shard, space, start), End: key(shard, space, end)}
	}
	return ranges
}

// ColdKey returns the key of one of the rows that the cold workload starts with.
func ColdKey(rng *rand.Rand) []byte { return spread("cold", rng.IntN(coldRows)) }

// busyKeys is how many of the last keys of a range BusyKey chooses from.
const busyKeys = 4

// BusyKey returns a key that the workload has written and is likely to use
// again, or nil if it cannot find one now.
func (w *Workload) BusyKey(ctx context.Context, db *kv.DB, rng *rand.Rand) (busy []byte) {
	if _, ok := w.model.(bank); ok {
		return accountKey(rng.IntN(accounts))
	}
	keys := span(w.Name(), 0, math.MaxInt32)[rng.IntN(shards)]
	_ = db.View(ctx, func(s *kv.Snapshot) error { // any key that was seen will do
		for pair, err := range s.Scan(ctx, keys, kv.Reverse(), kv.KeysOnly(), kv.Limit(1+rng.IntN(busyKeys))) {
			if err != nil {
				return err
			}
			busy = pair.Key
		}
		return nil
	})
	return busy
}

func encode(n int) []byte { return strconv.AppendInt(nil, int64(n), 10) }

func decode(key, text []byte) (int, error) {
	n, err := strconv.Atoi(string(text))
	if err != nil {
		return 0, fmt.Errorf("key %q holds %.40q, which nobody wrote", key, text)
	}
	return n, nil
}
