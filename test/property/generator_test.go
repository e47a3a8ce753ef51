package property

import (
	"bytes"
	"fmt"
	"math/rand/v2"

	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/txn"
)

// runLength is more rows than one page of a scan holds.
const runLength = 2300

// splits are all keys that the generator makes. One falls inside the run.
func splits() [][]byte {
	return [][]byte{{0}, {0, 0xff}, []byte("a"), []byte("a\x00"), runKey(1150), {0xff}, {0xff, 0xff}}
}

func runKey(i int) []byte { return fmt.Appendf(nil, "b%04d", i) }

// generator draws from few enough keys that operations collide, made of the
// bytes that an encoding of keys is likely to get wrong.
type generator struct{ *rand.Rand }

func (g generator) oneIn(n int) bool { return g.IntN(n) == 0 }

func (g generator) key() []byte {
	switch n := g.IntN(100); {
	case n < 15:
		return splits()[g.IntN(len(splits()))]
	case n < 30:
		return runKey(g.IntN(runLength))
	case n < 32:
		return bytes.Repeat([]byte{g.keyByte()}, txn.MaxKeyBytes)
	}
	key := make([]byte, 1+g.IntN(3))
	for i := range key {
		key[i] = g.keyByte()
	}
	return key
}

func (g generator) keyByte() byte { return "\x00\x01ab\xff"[g.IntN(5)] }

func (g generator) value() []byte {
	text := fmt.Appendf(nil, "%08x", g.Uint32())
	switch n := g.IntN(600); {
	case n < 30:
		return nil
	case n < 60:
		return []byte{}
	case n < 90:
		return []byte{g.keyByte()}
	case n < 98:
		return bytes.Repeat(text, g.IntN(txn.ChunkBytes*3/2)/len(text))
	case n < 99:
		return bytes.Repeat(text, txn.MaxValueBytes/len(text))
	case n < 200:
		return fmt.Append(nil, g.delta())
	}
	return text
}

// delta is small, or large enough for a sum to overflow.
func (g generator) delta() int64 {
	if g.oneIn(8) {
		return int64(g.Uint64())
	}
	return g.Int64N(21) - 10
}

// bounds may be open, empty or backwards.
func (g generator) bounds() kv.Range {
	r := kv.Range{Start: g.key(), End: g.key()}
	if bytes.Compare(r.Start, r.End) > 0 && !g.oneIn(10) {
		r.Start, r.End = r.End, r.Start
	}
	switch g.IntN(16) {
	case 0:
		r.Start = nil
	case 1:
		r.End = nil
	case 2:
		r.End = []byte{}
	case 3:
		r.End = append(bytes.Clone(r.Start), 0)
	case 4, 5, 6:
		r = kv.Prefix(r.Start)
	}
	return r
}

func (g generator) query() query {
	q := query{keys: g.bounds(), reverse: g.oneIn(2), keysOnly: g.oneIn(3)}
	if g.oneIn(4) {
		q.keys = kv.Range{}
	}
	if g.oneIn(2) {
		limits := []int{1, 2, 3, 10, 999, 1000, 1001, 2000}
		q.limit = limits[g.IntN(len(limits))]
	}
	return q
}
