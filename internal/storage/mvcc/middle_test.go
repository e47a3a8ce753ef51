package mvcc

import (
	"fmt"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/txn"
)

func TestMiddleHalvesTheBytes(t *testing.T) {
	key := func(i int) string { return fmt.Sprintf("k%05d", i) }
	for name, c := range map[string]struct {
		keys, versions int
		size           func(i int) int
		within         txn.Range
		low, high      string
	}{
		"no key":         {},
		"one key":        {keys: 1, versions: 50},
		"two keys":       {keys: 2, versions: 3, low: key(1), high: key(1)},
		"many keys":      {keys: 5000, versions: 1, low: key(2450), high: key(2550)},
		"part of them":   {keys: 1000, versions: 2, within: txn.Range{Start: []byte(key(800))}, low: key(895), high: key(905)},
		"a heavy first":  {keys: 600, versions: 1, size: func(i int) int { return max(1-i, 0) << 19 }, low: key(1), high: key(5)},
		"a heavy ending": {keys: 600, versions: 1, size: func(i int) int { return i / 500 << 12 }, low: key(540), high: key(555)},
	} {
		t.Run(name, func(t *testing.T) {
			db, err := pebble.Open("", &pebble.Options{FS: vfs.NewMem()})
			if err != nil {
				t.Fatal(err)
			}
			defer func() { _ = db.Close() }()
			b := db.NewBatch()
			for n := range c.keys * c.versions {
				w := txn.Write{Op: txn.Put, Key: []byte(key(n % c.keys))}
				if c.size != nil {
					w.Value = make([]byte, c.size(n))
				}
				if err := Add(b, w, txn.Timestamp(1+n)); err != nil {
					t.Fatal(err)
				}
			}
			if err := b.Commit(pebble.NoSync); err != nil {
				t.Fatal(err)
			}
			if got, err := Middle(t.Context(), db, c.within); err != nil || string(got) < c.low || string(got) > c.high {
				t.Errorf("got %q, %v; want %q to %q", got, err, c.low, c.high)
			}
		})
	}
}
