package client

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/kvd-db/kvd/txn"
)

// Rivals that read a key and then write it all get the shared lock. The oldest
// aborts the others when it commits, and they all read again, so n rivals would
// run about n²/2 times. A rerun therefore takes the exclusive lock at once on
// what it wrote before, which makes the rivals queue. An optimistic rerun has
// promised to take no locks, and pauses instead.

// maxRememberedBytes bounds a writeMemory.
const maxRememberedBytes = 64 << 10

// writeMemory is the keys that the attempts of one Update have written. It only
// chooses the strength of locks, so it may hold more keys than that.
type writeMemory struct {
	earlier txn.RangeSet // the keys of the earlier attempts, which never change

	// These change only during a call on the attempt's transaction.
	written []txn.Range // the keys of this attempt and the earlier ones
	bytes   int
}

// next returns the memory for the attempt that follows m's, which has ended. If m is
// nil, it returns the memory for the first attempt.
func (m *writeMemory) next() *writeMemory {
	next := &writeMemory{}
	if m != nil {
		next.earlier = m.keys()
		next.replace(next.earlier)
	}
	return next
}

func (m *writeMemory) note(writes []txn.Write) {
	for _, w := range writes {
		if !w.Op.Changes() {
			continue
		}
		m.add(w.Range())
		if m.bytes > maxRememberedBytes {
			m.shrink()
		}
	}
}

func (m *writeMemory) add(r txn.Range) {
	m.written = append(m.written, r)
	m.bytes += len(r.Start) + len(r.End) + txn.ItemOverhead
}

func (m *writeMemory) keys() (keys txn.RangeSet) {
	for _, r := range m.written {
		keys.Add(r)
	}
	return keys
}

// replace sets m.written to the ranges of keys, in key order.
func (m *writeMemory) replace(keys txn.RangeSet) {
	m.written, m.bytes = nil, 0
	for r := range keys.All() {
		m.add(r)
	}
}

// shrink drops repeated keys. Unless that frees half of the room, it keeps only
// the range from the first key to the last.
func (m *writeMemory) shrink() {
	m.replace(m.keys())
	if m.bytes > maxRememberedBytes/2 {
		hull := m.written[0].Hull(m.written[len(m.written)-1])
		m.written, m.bytes = nil, 0
		m.add(hull)
	}
}

func (m *writeMemory) hasEarlier() bool { return m != nil && m.earlier.Len() > 0 }

func (m *writeMemory) wroteIn(r txn.Range) bool { return m.hasEarlier() && m.earlier.Overlaps(r) }

// getForRerun first reads the keys that earlier attempts wrote, with exclusive locks.
// It then reads the other keys.
func (t *Txn) getForRerun(ctx context.Context, keys [][]byte) ([]txn.Value, error) {
	if err := txn.CheckKeys(keys); err != nil {
		return nil, err
	}
	values := make([]txn.Value, len(keys))
	for _, forUpdate := range []bool{true, false} {
		var places []int
		var some [][]byte
		for place, key := range keys {
			if t.memory.earlier.Contains(key) == forUpdate {
				places = append(places, place)
				some = append(some, key)
			}
		}
		found, err := t.get(ctx, some, forUpdate)
		if err != nil {
			return nil, err
		}
		for i, place := range places {
			values[place] = found[i]
		}
	}
	return values, nil
}

const maxOptimisticPause = time.Second

// optimisticPause spreads rivals over a time in which each can run by itself.
// Nobody knows how many there are, so that time starts from the length of the
// attempt that was lost, and triples with each loss. One loss may be bad luck.
func optimisticPause(losses int, took time.Duration) time.Duration {
	if losses < 2 {
		return 0
	}
	limit := max(took, time.Millisecond)
	for i := 1; i < losses && limit < maxOptimisticPause; i++ {
		limit *= 3
	}
	return rand.N(min(limit, maxOptimisticPause))
}
