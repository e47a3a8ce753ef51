package property

import (
	"maps"
	"math/big"
	"slices"

	"github.com/kvd-db/kvd/kv"
)

// state is what the store should hold.
type state map[string]string

func contains(r kv.Range, key string) bool {
	return key >= string(r.Start) && (r.End == nil || key < string(r.End))
}

func (s state) deleteRange(r kv.Range) {
	maps.DeleteFunc(s, func(key, _ string) bool { return contains(r, key) })
}

// get returns nil only for a missing key.
func (s state) get(key []byte) []byte {
	value, found := s[string(key)]
	if !found {
		return nil
	}
	return append([]byte{}, value...)
}

// sum returns what adding delta would leave at key, if that is a 64-bit integer.
func (s state) sum(key []byte, delta int64) (_ int64, ok bool) {
	n := new(big.Int)
	if value, found := s[string(key)]; found {
		if _, ok := n.SetString(value, 10); !ok || !n.IsInt64() {
			return 0, false
		}
	}
	n.Add(n, big.NewInt(delta))
	return n.Int64(), n.IsInt64()
}

// query is a scan with its options.
type query struct {
	keys              kv.Range
	limit             int
	reverse, keysOnly bool
}

func (q query) options() []kv.ReadOption {
	options := []kv.ReadOption{kv.Limit(q.limit)}
	if q.reverse {
		options = append(options, kv.Reverse())
	}
	if q.keysOnly {
		options = append(options, kv.KeysOnly())
	}
	return options
}

func (s state) scan(q query) (rows []kv.Pair) {
	keys := slices.Sorted(maps.Keys(s))
	if q.reverse {
		slices.Reverse(keys)
	}
	for _, key := range keys {
		if !contains(q.keys, key) || q.limit > 0 && len(rows) == q.limit {
			continue
		}
		row := kv.Pair{Key: []byte(key)}
		if !q.keysOnly {
			row.Value = s.get(row.Key)
		}
		rows = append(rows, row)
	}
	return rows
}
