//go:build unix

package growth

import (
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"runtime/debug"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/kvd-db/kvd/embedded"
	"github.com/kvd-db/kvd/internal/race"
	"github.com/kvd-db/kvd/kv"
)

const (
	// factor times the size must cost under maxRatio times the CPU.
	factor, maxRatio = 10, 20
	// samples is how often each size is measured. Other work on the machine only
	// ever adds to a measurement, so the least one counts.
	samples = 4
)

// shape is a kind of transaction that can have any size.
type shape struct {
	name string
	// size is the smaller of the two that are compared.
	size int
	// stored, if set, is a value that the first n keys have beforehand.
	stored     []byte
	optimistic bool
	// rollback leaves out a commit that would fill the engine's memtable at only
	// one of the sizes, and so pay for a flush that the other is spared.
	rollback bool
	run      func(s *sample, n int)
}

func TestTenTimesTheSizeCostsUnderTwentyTimesTheCPU(t *testing.T) {
	if race.Enabled {
		t.Skip("the race detector's own cost would be measured")
	}
	// A collection would fall into some samples and not into others.
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(1 << 30))
	for _, shape := range shapes() {
		t.Run(shape.name, func(t *testing.T) {
			small, large := shape.costs(t)
			ratio := float64(large) / float64(small)
			t.Logf("%v for %d, %v for %d: %.1f times", small, shape.size, large, factor*shape.size, ratio)
			if ratio >= maxRatio {
				t.Errorf("%d times the size cost %.1f times the CPU", factor, ratio)
			}
		})
	}
}

// costs returns the CPU time that a whole store spends on a transaction of each
// size. The sizes take turns, so that both meet the same load on the machine.
func (sh shape) costs(t *testing.T) (small, large time.Duration) {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	s := &sample{T: t, ctx: ctx}
	var err error
	s.db, err = embedded.Open(ctx, t.TempDir())
	s.must(err)
	defer func() { s.must(s.db.Close()) }()
	small, large = math.MaxInt64, math.MaxInt64
	for range samples {
		small = min(small, s.measure(sh, sh.size))
		large = min(large, s.measure(sh, factor*sh.size))
	}
	return small, large
}

func (s *sample) measure(sh shape, n int) time.Duration {
	s.number++
	if sh.stored != nil {
		s.begin()
		s.putAll(n, sh.stored)
		s.commit()
	}
	var options []kv.TxOption
	if sh.optimistic {
		options = append(options, kv.Optimistic())
	}
	runtime.GC()
	start := s.cpuTime()
	s.begin(options...)
	sh.run(s, n)
	if sh.rollback {
		s.must(s.tx.Rollback(s.ctx))
	} else {
		s.commit()
	}
	return s.cpuTime() - start
}

// sample is one run of a shape, on keys of its own.
type sample struct {
	*testing.T
	ctx    context.Context
	db     *kv.DB
	tx     *kv.Tx
	number int
}

func (s *sample) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *sample) cpuTime() time.Duration {
	var usage syscall.Rusage
	s.must(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func (s *sample) begin(options ...kv.TxOption) {
	var err error
	s.tx, err = s.db.Begin(s.ctx, options...)
	s.must(err)
}

func (s *sample) commit() {
	_, err := s.tx.Commit(s.ctx)
	s.must(err)
}

func (s *sample) key(i int) []byte { return fmt.Appendf(nil, "%d/%08d", s.number, i) }

// keys is the range from key i up to key j.
func (s *sample) keys(i, j int) kv.Range { return kv.Range{Start: s.key(i), End: s.key(j)} }

// gap is a range between key i and the next, which touches no other gap.
func (s *sample) gap(i int) kv.Range { return kv.Prefix(append(s.key(i), '/')) }

func (s *sample) putAll(n int, value []byte) {
	for i := range n {
		s.must(s.tx.Put(s.key(i), value))
	}
}

func (s *sample) getAll(n int, options ...kv.ReadOption) {
	keys := make([][]byte, n)
	for i := range keys {
		keys[i] = s.key(i)
	}
	_, err := s.tx.GetMany(s.ctx, keys, options...)
	s.must(err)
}

// expectRows scans r, and requires that many rows.
func (s *sample) expectRows(want int, r kv.Range, options ...kv.ReadOption) {
	rows := 0
	for _, err := range s.tx.Scan(s.ctx, r, options...) {
		if err != nil {
			s.Fatal(err)
		}
		rows++
	}
	if rows != want {
		s.Fatalf("a scan found %d rows; want %d", rows, want)
	}
}

func (s *sample) expectNumber(want int, key []byte) {
	got, err := s.tx.Get(s.ctx, key)
	if err != nil || string(got) != strconv.Itoa(want) {
		s.Fatalf("%s is %q, %v; want %d", key, got, err, want)
	}
}

var errUndo = errors.New("undo the inner transaction")

// undone runs fn in an inner transaction, and rolls that back.
func (s *sample) undone(fn func()) {
	err := s.tx.Nested(func(*kv.Tx) error {
		fn()
		return errUndo
	})
	if !errors.Is(err, errUndo) {
		s.Fatal(err)
	}
}
