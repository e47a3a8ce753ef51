package workload

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/elle"
	"github.com/kvd-db/kvd/test/jepsen/history"
)

const (
	listSlots  = 2 * shards
	maxAppends = 24 // to one key, which is then retired
	maxSteps   = 4
	finalBatch = 32
)

// lists reads and appends to a few lists at a time. Slot s uses the keys s,
// s+listSlots and so on, which are all on one shard.
type lists struct {
	mu      sync.Mutex
	appends [listSlots]int // planned so far
}

func (*lists) initial() []kv.Pair { return nil }

func (l *lists) plan(rng *rand.Rand, readOnly bool) elle.Txn {
	l.mu.Lock()
	defer l.mu.Unlock()
	home, oneShard := rng.IntN(shards), rng.IntN(3) == 0
	txn := make(elle.Txn, 1+rng.IntN(maxSteps))
	for i := range txn {
		slot := rng.IntN(listSlots)
		if oneShard {
			slot += home - slot%shards
		}
		txn[i].Key = elle.Key(l.appends[slot]/maxAppends*listSlots + slot)
		if !readOnly && rng.IntN(2) == 0 {
			txn[i].Append = elle.Element(l.appends[slot]%maxAppends + 1)
			l.appends[slot]++
		}
	}
	return txn
}

func (l *lists) step(ctx context.Context, c client, rng *rand.Rand) {
	if rng.IntN(4) == 0 {
		viewLists(ctx, c, l.plan(rng, true))
		return
	}
	plan := func() elle.Txn { return l.plan(rng, false) }
	transact(ctx, c, rng, "txn", plan, func(tx *kv.Tx, input elle.Txn) (output elle.Txn, err error) {
		output = slices.Clone(input)
		for i := 0; i < len(output) && err == nil; i++ {
			if step := &output[i]; step.Append == 0 {
				step.Read, err = readList(ctx, tx, step.Key)
			} else {
				err = appendTo(ctx, tx, *step, someLocks(rng))
			}
		}
		return output, err
	})
}

func listKey(k elle.Key) []byte { return spread("append", int(k)) }

func appendTo(ctx context.Context, tx *kv.Tx, step elle.Step, locks []kv.ReadOption) error {
	texts, err := tx.GetMany(ctx, [][]byte{listKey(step.Key)}, locks...)
	if err != nil {
		return err
	}
	return tx.Put(listKey(step.Key), fmt.Appendf(texts[0], "%d ", step.Append))
}

func readList(ctx context.Context, r reader, k elle.Key) (list []elle.Element, err error) {
	texts, err := r.GetMany(ctx, [][]byte{listKey(k)})
	if err != nil {
		return nil, err
	}
	for field := range strings.FieldsSeq(string(texts[0])) {
		n, err := strconv.ParseInt(field, 10, 32)
		if err != nil {
			return nil, fmt.Errorf("list %d holds %.40q, which nobody wrote", k, field)
		}
		list = append(list, elle.Element(n))
	}
	return list, nil
}

func viewLists(ctx context.Context, c client, input elle.Txn) bool {
	return c.view(ctx, "txn", input, func(r reader) (_ value, err error) {
		output := slices.Clone(input)
		for i := 0; i < len(output) && err == nil; i++ {
			output[i].Read, err = readList(ctx, r, output[i].Key)
		}
		return output, err
	})
}

func (l *lists) readAll(ctx context.Context, c client) bool {
	var reads elle.Txn
	for slot, appends := range l.appends {
		for generation := range appends/maxAppends + 1 {
			reads = append(reads, elle.Step{Key: elle.Key(generation*listSlots + slot)})
		}
	}
	for batch := range slices.Chunk(reads, finalBatch) {
		if !persist(ctx, func() bool { return viewLists(ctx, c, batch) }) {
			return false
		}
	}
	return true
}

func (*lists) check(ops []history.Op) history.Anomalies { return elle.Check(ops) }
