package faults

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/kv"
)

// addOne reads the keys without ForUpdate, and raises the one at a given place.
func addOne(ctx context.Context, tx *kv.Tx, keys [][]byte, place int) error {
	values, err := tx.GetMany(ctx, keys)
	if err != nil {
		return err
	}
	n, _ := strconv.Atoi(string(values[place])) // a missing counter is zero
	return tx.Put(keys[place], []byte(strconv.Itoa(n+1)))
}

// appendRow puts a row after the last of a list, and counts it in the first counter.
func appendRow(ctx context.Context, tx *kv.Tx, _ int) error {
	last := 0
	for row, err := range tx.Scan(ctx, kv.Prefix([]byte("list/")), kv.Reverse(), kv.Limit(1)) {
		if err != nil {
			return err
		}
		last, _ = strconv.Atoi(string(row.Value))
	}
	next := []byte(strconv.Itoa(last + 1))
	return errors.Join(tx.Put(fmt.Appendf(nil, "list/%04d", last+1), next), tx.Put(counters()[0], next))
}

func TestRivalsTakeAFewRunsEach(t *testing.T) {
	const rivals = 300
	oneKey := func(ctx context.Context, tx *kv.Tx, _ int) error { return addOne(ctx, tx, counters()[:1], 0) }
	for name, c := range map[string]struct {
		work     func(ctx context.Context, tx *kv.Tx, rival int) error
		options  []kv.TxOption
		runsEach int64
	}{
		"one key": {work: oneKey, runsEach: 4},
		"a scan":  {work: appendRow, runsEach: 4},
		"each reads what the others write": {runsEach: 5, work: func(ctx context.Context, tx *kv.Tx, rival int) error {
			return addOne(ctx, tx, counters(), rival%2)
		}},
		"an add and then a read": {runsEach: 4, work: func(ctx context.Context, tx *kv.Tx, _ int) error {
			if err := tx.Add(counters()[0], 1); err != nil {
				return err
			}
			return errOf(tx.Get(ctx, counters()[0]))
		}},
		"optimistic":      {work: oneKey, options: []kv.TxOption{kv.Optimistic()}, runsEach: 9},
		"optimistic scan": {work: appendRow, options: []kv.TxOption{kv.Optimistic()}, runsEach: 9},
	} {
		t.Run(name, func(t *testing.T) {
			virtual(t, twoShards(), func(w *world) {
				w.SetNoise(sim.Noise{Delay: time.Millisecond, Clients: true})
				var runs atomic.Int64
				var wg sync.WaitGroup
				start := time.Now()
				for rival := range rivals {
					wg.Go(func() {
						_, err := w.db.Update(w.ctx, func(tx *kv.Tx) error {
							runs.Add(1)
							return c.work(w.ctx, tx, rival)
						}, c.options...)
						if err != nil {
							w.Error(err)
						}
					})
				}
				wg.Wait()
				w.Logf("%d runs in %v", runs.Load(), time.Since(start))
				if runs.Load() > rivals*c.runsEach {
					w.Errorf("want at most %d runs for each of %d rivals", c.runsEach, rivals)
				}
				sum := 0
				for _, key := range counters() {
					value, _ := w.db.Get(w.ctx, key) // a missing counter is zero
					n, _ := strconv.Atoi(string(value))
					sum += n
				}
				if sum != rivals {
					w.Errorf("the counters add up to %d, want %d", sum, rivals)
				}
			})
		})
	}
}

func TestARerunSharesWhatItOnlyReads(t *testing.T) {
	virtual(t, twoShards(), func(w *world) {
		older := w.begin()
		runs := 0
		w.must(errOf(w.db.Update(w.ctx, func(tx *kv.Tx) error {
			runs++
			if err := addOne(w.ctx, tx, counters(), 1); err != nil {
				return err
			}
			if runs == 1 {
				w.must(raise(w.ctx, older))
				w.commit(older)
				return nil
			}
			for _, h := range w.listed()[0].Holdings {
				if exclusive, written := h.Sample[0].Exclusive, h.Shard == 2; exclusive != written {
					w.Errorf("the rerun holds %+v", h.Sample[0])
				}
			}
			return nil
		})))
		if runs != 2 {
			w.Errorf("the function ran %d times", runs)
		}
	})
}
