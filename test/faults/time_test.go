package faults

import (
	"errors"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/txn"
)

// counterAt reads the past, and fails the test unless it finds want or an error.
func (w *world) counterAt(at kv.Timestamp, want int) error {
	return w.db.ViewAt(w.ctx, at, func(s *kv.Snapshot) error { return w.counterIn(s, want) })
}

func (w *world) counterIn(s *kv.Snapshot, want int) error {
	values, err := s.GetMany(w.ctx, counters())
	for _, value := range values {
		if string(value) != strconv.Itoa(want) {
			w.Fatalf("at %d the counters are %q, not %d", s.Timestamp(), values, want)
		}
	}
	return err
}

// Node 1 leads the catalog.
func TestOneWrongClockMovesNothing(t *testing.T) {
	config := twoShards()
	config.History, config.Tuning.KeepOutcomes = time.Minute, 8*time.Second // collection runs every 2 s
	for id := txn.NodeID(1); id <= 3; id++ {
		t.Run(fmt.Sprint("node ", id), func(t *testing.T) {
			virtual(t, config, func(w *world) {
				first := w.increment(w.db)
				last := first
				for _, offset := range []time.Duration{8 * time.Hour, -8 * time.Hour, 0} {
					w.Node(id).SetClock(offset)
					for _, restart := range []bool{false, true} {
						if restart {
							w.Node(id).Crash()
							w.startAll()
						}
						time.Sleep(2500 * time.Millisecond)
						for _, n := range w.Nodes() {
							at := w.increment(simtest.Open(w.T, w.Cluster, n.ID()))
							if at <= last || time.Until(at.Time()).Abs() > 3*time.Second {
								w.Fatalf("at %v with a clock off by %v, timestamp %v follows %v", time.Now(), offset, at.Time(), last.Time())
							}
							last = at
						}
						w.must(w.counterAt(first, 1))
					}
				}
				w.verify()
			})
		})
	}
}

func TestCollectionThatOutrunsAReaderSaysTooOld(t *testing.T) {
	config := twoShards()
	config.History, config.Tuning.MaxHold = time.Second, 2*time.Second
	// readUntilRefused overwrites what is being read, and changes leaders meanwhile.
	readUntilRefused := func(w *world, read func() error) {
		w.must(read())
		for round := 0; ; round++ {
			w.increment(w.db)
			if round == 3 {
				w.Node(1).Crash()
				w.startAll()
			}
			time.Sleep(100 * time.Millisecond)
			if err := read(); errors.Is(err, kv.ErrTooOld) {
				return
			} else if err != nil {
				w.Fatal(err)
			}
		}
	}
	t.Run("new snapshots of one time", func(t *testing.T) {
		virtual(t, config, func(w *world) {
			at := w.increment(w.db)
			readUntilRefused(w, func() error { return w.counterAt(at, 1) })
		})
	})
	t.Run("one open snapshot", func(t *testing.T) {
		virtual(t, config, func(w *world) {
			w.increment(w.db)
			w.must(w.db.View(w.ctx, func(s *kv.Snapshot) error {
				readUntilRefused(w, func() error { return w.counterIn(s, 1) })
				return nil
			}))
		})
	})
	t.Run("in the middle of a scan", func(t *testing.T) {
		virtual(t, config, func(w *world) {
			w.addRows(160)
			err := w.db.View(w.ctx, func(s *kv.Snapshot) error {
				return w.scanRows(s, func(row int) {
					if row == 0 {
						w.must(errOf(w.db.DeleteRange(w.ctx, kv.Range{})))
						time.Sleep(10 * time.Second)
					}
				})
			})
			if !errors.Is(err, kv.ErrTooOld) {
				w.Fatalf("got %v", err)
			}
		})
	})
}
