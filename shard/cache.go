package shard

import "github.com/kvd-db/kvd/txn"

const (
	// cacheBytes is shared by the shards of a node.
	cacheBytes     = 32 << 20
	maxCachedBytes = 4 << 10
	cachedOverhead = 96
)

// cache holds the latest committed values of some keys, at the leader and under
// its mutex. A commit updates it before freeing its locks, so whoever may read
// a key finds it current or absent.
type cache struct {
	values      map[string]txn.Value
	size, limit int
	// commits lets a read tell that nothing was committed while it was at the engine.
	commits uint64
}

func cachedSize(key string, value txn.Value) int { return len(key) + len(value.Data) + cachedOverhead }

func (c *cache) put(key string, value txn.Value) {
	if old, ok := c.values[key]; ok {
		c.size -= cachedSize(key, old)
	}
	size := cachedSize(key, value)
	if size > maxCachedBytes {
		delete(c.values, key)
		return
	}
	c.values[key] = value
	c.size += size
	if c.size <= c.limit {
		return
	}
	for victim, old := range c.values { // in random order
		delete(c.values, victim)
		c.size -= cachedSize(victim, old)
		if c.size <= c.limit-c.limit/16 {
			return
		}
	}
}

// committed takes in a transaction's writes. A bulky intent does not list all the keys
// that it changes, so it empties the cache.
func (c *cache) committed(in *intent) {
	c.commits++
	if in.bulky() {
		c.values = make(map[string]txn.Value)
		c.size = 0
		return
	}
	for _, w := range in.Writes {
		c.put(string(w.Key), txn.Value{Found: w.Op == txn.Put, Data: w.Value})
	}
}
