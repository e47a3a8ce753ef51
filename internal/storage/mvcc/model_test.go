package mvcc

import (
	"bytes"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// model is an engine beside a plain copy of its contents at every timestamp.
type model struct {
	*testing.T
	db      *pebble.DB
	random  *rand.Rand
	states  []map[string]string
	horizon txn.Timestamp
}

func newModel(t *testing.T, seed uint64) *model {
	m := &model{T: t, random: rand.New(rand.NewPCG(seed, 0)), states: []map[string]string{{}}}
	dir, err := storage.OpenDir(vfs.NewMem(), "/kvd")
	m.must(err)
	engines, err := dir.OpenEngines(true, storage.Sizes{Cache: 32 << 20, Memtable: 4 << 20}, slog.New(slog.DiscardHandler), func(err error) { t.Error(err) })
	m.must(err)
	t.Cleanup(func() { m.must(engines.Close()) })
	m.db = engines.Data
	m.must(m.db.Set(storage.Key(1, storage.Applied), nil, pebble.NoSync)) // no read may stray into it
	return m
}

func (m *model) must(err error) {
	m.Helper()
	if err != nil {
		m.Fatal(err)
	}
}

func (m *model) now() txn.Timestamp { return txn.Timestamp(len(m.states) - 1) }

// key favours the bytes that the escaping treats specially.
func (m *model) key() []byte {
	key := make([]byte, 1+m.random.IntN(3))
	for i := range key {
		key[i] = "\x00\x01\xff"[m.random.IntN(3)]
	}
	return key
}

func (m *model) keys() txn.Range {
	return []txn.Range{{}, {Start: m.key()}, {End: m.key()}, {Start: m.key(), End: m.key()}}[m.random.IntN(4)]
}

func (m *model) commit(writes ...txn.Write) {
	state := maps.Clone(m.states[m.now()])
	for _, w := range writes {
		switch w.Op {
		case txn.Put:
			state[string(w.Key)] = string(w.Value)
		case txn.Delete:
			delete(state, string(w.Key))
		case txn.DeleteRange:
			maps.DeleteFunc(state, func(key, _ string) bool { return w.Range().Contains([]byte(key)) })
		}
	}
	m.states = append(m.states, state)
	// The second round is the replay that follows a crash.
	for range 1 + m.random.IntN(2) {
		bulk := NewBulk(m.db, m.now())
		m.must(bulk.Write(writes))
		m.must(bulk.Close())
	}
}

func (m *model) randomWrites() (writes []txn.Write) {
	keys := m.keys()
	if m.random.IntN(8) == 0 {
		writes = append(writes, txn.Write{Op: txn.DeleteRange, Key: keys.Start, End: keys.End})
	}
	for range m.random.IntN(6) {
		writes = append(writes, []txn.Write{
			{Op: txn.Put, Key: m.key(), Value: fmt.Append(nil, m.now())}, {Op: txn.Put, Key: m.key()}, {Op: txn.Delete, Key: m.key()},
		}[m.random.IntN(3)])
	}
	return writes
}

func (m *model) checkGet(at txn.Timestamp, keys ...[]byte) (calls int) {
	for ; len(keys) > 0; calls++ {
		values, err := Get(m.db, keys, at)
		m.must(err)
		for i, got := range values {
			if want, found := m.states[at][string(keys[i])]; got.Found != found || string(got.Data) != want {
				m.Fatalf("%q at %d is %v %.20q, want %v %.20q", keys[i], at, got.Found, got.Data, found, want)
			}
		}
		keys = keys[len(values):]
	}
	return calls
}

func (m *model) checkScan(at txn.Timestamp, q txn.Query) (pages int) {
	var got, want []string
	for _, key := range slices.Sorted(maps.Keys(m.states[at])) {
		if inside := q.Range.Contains([]byte(key)); inside && q.KeysOnly {
			want = append(want, key+"=")
		} else if inside {
			want = append(want, key+"="+m.states[at][key])
		}
	}
	if q.Reverse {
		slices.Reverse(want)
	}
	if q.Limit > 0 {
		want = want[:min(q.Limit, len(want))]
	}
	for rest, more := q, true; more; pages++ {
		page, err := Scan(m.db, rest, at)
		m.must(err)
		for _, pair := range page.Pairs {
			got = append(got, string(pair.Key)+"="+string(pair.Value))
			if !page.Covered.Contains(pair.Key) {
				m.Fatalf("%q is outside its page, %q", pair.Key, page.Covered)
			}
		}
		rest, more = rest.After(page)
	}
	if !slices.Equal(got, want) {
		m.Fatalf("%+v at %d gave %d rows, %.20q; want %d, %.20q", q, at, len(got), got[:min(len(got), 40)], len(want), want[:min(len(want), 40)])
	}
	return pages
}

func (m *model) versions(keys txn.Range, readableOnly bool) (list []string) {
	add := func(key, value []byte) error {
		list = append(list, string(key)+string(value))
		return nil
	}
	if readableOnly {
		m.must(Readable(m.db, keys, m.horizon, add))
	} else {
		m.must(storage.Walk(m.db, Span(keys), add))
	}
	return list
}

// sweep checks that exactly the readable versions of keys are left.
func (m *model) sweep(keys txn.Range) (calls int) {
	before := m.versions(txn.Range{}, true)
	for swept := (Swept{Rest: keys, More: true}); swept.More; calls++ {
		var err error
		swept, err = Sweep(m.db, swept.Rest, m.horizon)
		m.must(err)
	}
	if !slices.Equal(m.versions(txn.Range{}, true), before) || !slices.Equal(m.versions(keys, false), m.versions(keys, true)) {
		m.Fatalf("a sweep of %q at %d changed what is readable, or left more", keys, m.horizon)
	}
	return calls
}

func TestAgainstAModel(t *testing.T) {
	for seed := range uint64(6) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			m := newModel(t, seed)
			readTime := func() txn.Timestamp { return m.horizon + txn.Timestamp(m.random.Int64N(int64(m.now()-m.horizon)+1)) }
			for range 200 {
				m.commit(m.randomWrites()...)
				switch m.random.IntN(30) {
				case 0, 1:
					m.must(m.db.Flush())
				case 2:
					m.must(m.db.Compact(t.Context(), []byte{0}, []byte{0xff}, false))
				case 3, 4:
					m.horizon = readTime()
					m.sweep([]txn.Range{{}, {Start: m.key()}, {End: m.key()}}[m.random.IntN(3)])
				}
				for _, at := range []txn.Timestamp{m.horizon, readTime(), m.now()} {
					m.checkGet(at, m.key(), m.key(), m.key())
					m.checkScan(at, txn.Query{Range: m.keys(), Limit: 3 * m.random.IntN(2), Reverse: m.random.IntN(2) == 0, KeysOnly: m.random.IntN(4) == 0})
				}
			}
		})
	}
}

func (m *model) fill(count, size int) (keys [][]byte) {
	writes := make([]txn.Write, count)
	for i := range writes {
		keys = append(keys, fmt.Appendf(nil, "%06d", i))
		writes[i] = txn.Write{Op: txn.Put, Key: keys[i], Value: bytes.Repeat([]byte{byte(i)}, size)}
	}
	m.commit(writes...)
	m.must(m.db.Flush())
	return keys
}

func TestLargeValuesComeInBoundedPieces(t *testing.T) {
	m := newModel(t, 0)
	keys := m.fill(5, txn.ChunkBytes/2)
	calls := []int{m.checkGet(1, keys...), m.checkScan(1, txn.Query{}), m.checkScan(1, txn.Query{Reverse: true})}
	if !slices.Equal(calls, []int{3, 3, 3}) {
		t.Fatalf("five half chunks took %v calls", calls)
	}
}

func TestManyKeysTakeBoundedSteps(t *testing.T) {
	m := newModel(t, 0)
	keys := m.fill(pageVisits+10, 1)
	m.commit(txn.Write{Op: txn.DeleteRange, Key: keys[1], End: keys[len(keys)-1]})
	for _, reverse := range []bool{false, true} {
		rows := m.checkScan(1, txn.Query{Reverse: reverse, Limit: 2*pageRows + 1})
		if deleted := m.checkScan(2, txn.Query{Reverse: reverse}); rows != 3 || deleted != 2 {
			t.Errorf("%d pages of rows and %d of deletions, want 3 and 2", rows, deleted)
		}
	}
	m.horizon = 2
	if calls := m.sweep(txn.Range{}); calls < 2 || len(m.versions(txn.Range{}, false)) != 2 {
		t.Errorf("the sweep took %d calls, and should leave two versions", calls)
	}
}

// A sweep or a read may look at the engine between any two spills.
func TestAKeyPutInsideADeletedRangeIsNeverSeenDeleted(t *testing.T) {
	m := newModel(t, 1)
	key := []byte("kept")
	m.commit(txn.Write{Op: txn.Put, Key: key, Value: []byte("old")})
	bulk := NewBulk(m.db, m.now()+1)
	for _, w := range []txn.Write{
		{Op: txn.DeleteRange},
		{Op: txn.Put, Key: []byte("filler"), Value: make([]byte, spillBytes)},
		{Op: txn.Put, Key: key, Value: []byte("new")},
	} {
		m.must(bulk.Write([]txn.Write{w}))
		if values, err := Get(m.db, [][]byte{key}, Latest); err != nil || !values[0].Found {
			t.Fatalf("after writing %q the key is missing (%v)", w.Key, err)
		}
	}
	m.must(bulk.Close())
	if values, err := Get(m.db, [][]byte{key}, Latest); err != nil || string(values[0].Data) != "new" {
		t.Fatalf("got %+v, %v; want the new value", values, err)
	}
}
