package workload

import (
	"context"
	"fmt"
	"math/rand/v2"

	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/history"
)

const counterCount = 2 * shards

// counters raises one or two counters at a time. The committed increments of a
// counter must have found it at 0, 1, 2 and so on, once each, in real-time order.
type counters struct{}

// tally is a read of some counters, followed by an increment of each if raise is set.
type tally struct {
	counters, values []int
	raise            bool
}

func (t tally) Wrote() bool { return t.raise }

func (t tally) AppendEDN(b []byte) []byte {
	b = history.AppendInts(append(b, "{:counters "...), t.counters)
	return append(history.AppendInts(append(b, " :found "...), t.values), '}')
}

func (counters) initial() []kv.Pair { return nil }

func (counters) step(ctx context.Context, c client, rng *rand.Rand) {
	if rng.IntN(4) == 0 {
		readCounter(ctx, c, "read", rng.IntN(counterCount))
		return
	}
	plan := func() tally { return tally{counters: rng.Perm(counterCount)[:1+rng.IntN(2)], raise: true} }
	switch rng.IntN(4) {
	case 0:
		transact(ctx, c, rng, "guarded-add", plan, func(tx *kv.Tx, t tally) (conditional, error) { return t.addIfUnchanged(ctx, c, tx) })
	case 1:
		transact(ctx, c, rng, "add", plan, func(tx *kv.Tx, t tally) (tally, error) { return t.addAndRead(ctx, tx) })
	default:
		transact(ctx, c, rng, "increment", plan, func(tx *kv.Tx, t tally) (_ tally, err error) {
			keys := t.keys()
			t.values, err = getNumbers(ctx, tx, keys, someLocks(rng)...)
			for i := 0; i < len(keys) && err == nil; i++ {
				err = tx.Put(keys[i], encode(t.values[i]+1))
			}
			return t, err
		})
	}
}

func (t tally) keys() (keys [][]byte) {
	for _, counter := range t.counters {
		keys = append(keys, spread("counter", counter))
	}
	return keys
}

// addIfUnchanged reads outside the transaction, so only its conditions protect it.
func (t tally) addIfUnchanged(ctx context.Context, c client, tx *kv.Tx) (conditional, error) {
	for _, key := range t.keys() {
		n, err := c.get(ctx, key)
		if err == nil {
			err = tx.Add(key, 1, ifNumber(n))
		}
		t.values = append(t.values, n)
		if err != nil {
			return conditional{t, tally{}}, err
		}
	}
	return conditional{t, tally{}}, nil
}

// addAndRead learns what it found from its own view of the sums.
func (t tally) addAndRead(ctx context.Context, tx *kv.Tx) (_ tally, err error) {
	for _, key := range t.keys() {
		if err := tx.Add(key, 1, kv.Min(1)); err != nil {
			return t, err
		}
	}
	t.values, err = getNumbers(ctx, tx, t.keys())
	for i := range t.values {
		t.values[i]--
	}
	return t, err
}

func readCounter(ctx context.Context, c client, f string, counter int) bool {
	input := tally{counters: []int{counter}}
	return c.call(f, input, func() (value, error) {
		n, err := c.get(ctx, spread("counter", counter))
		return tally{counters: input.counters, values: []int{n}}, err
	})
}

func (counters) readAll(ctx context.Context, c client) bool {
	for counter := range counterCount {
		if !persist(ctx, func() bool { return readCounter(ctx, c, finalRead, counter) }) {
			return false
		}
	}
	return true
}

// level is one value of one counter.
type level struct{ counter, value int }

func (l level) String() string { return fmt.Sprintf("counter %d at %d", l.counter, l.value) }

func (counters) check(ops []history.Op) (found history.Anomalies) {
	raisedFrom := map[level]*history.Op{}
	var increments [counterCount]int
	for op, t := range committed[tally](ops) {
		for i := 0; t.raise && i < len(t.counters); i++ {
			at := level{t.counters[i], t.values[i]}
			if rival := raisedFrom[at]; rival != nil {
				found.Addf("lost-increment", "%v and %v both found %v, raised it and committed.", rival, op, at)
			}
			raisedFrom[at] = op
			increments[at.counter]++
		}
	}
	for op, t := range committed[tally](ops) {
		for i, counter := range t.counters {
			at := level{counter, t.values[i]}
			source, next := raisedFrom[level{counter, at.value - 1}], raisedFrom[at]
			switch {
			case op.F == finalRead && at.value != increments[counter]:
				found.Addf("wrong-count", "The run ended with %v, after %d committed increments.", at, increments[counter])
			case at.value != 0 && (source == nil || source.Invoked > op.Completed):
				found.Addf("extra-increment", "%v found %v, where no committed increment had put it.", op, at)
			case next != nil && next.Completed < op.Invoked:
				found.Addf("stale-read", "%v found %v, though %v had already raised it.", op, at, next)
			}
		}
	}
	return found
}
