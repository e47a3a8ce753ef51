package shard

import (
	"strconv"
	"testing"

	"github.com/kvd-db/kvd/txn"
)

func TestTheCacheIsBoundedAndNeverKeepsAnOverwrittenValue(t *testing.T) {
	c := cache{values: make(map[string]txn.Value), limit: 10_000}
	for i := range 1000 {
		c.put(strconv.Itoa(i%300), txn.Value{Found: true, Data: make([]byte, i)})
		total := 0
		for key, value := range c.values {
			total += cachedSize(key, value)
		}
		if total != c.size || total > c.limit {
			t.Fatalf("it holds %d bytes, counts %d, and may hold %d", total, c.size, c.limit)
		}
	}
	for name, w := range map[string]txn.Write{
		"a value too large to cache": {Op: txn.Put, Key: []byte("k"), Value: make([]byte, maxCachedBytes)},
		"a deletion":                 {Op: txn.Delete, Key: []byte("k")},
		"a range deletion":           {Op: txn.DeleteRange},
	} {
		c.put("k", txn.Value{Found: true, Data: []byte("old")})
		c.committed(&intent{Writes: []txn.Write{w}})
		if c.values["k"].Found {
			t.Errorf("the old value outlived %s", name)
		}
	}
}
