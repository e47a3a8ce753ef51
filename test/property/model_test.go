package property

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"iter"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/node"
	"github.com/kvd-db/kvd/internal/race"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/sim/simtest"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/txn"
)

var steps = race.Pick(200, 40)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed")
	seeds     = flag.Uint64("seeds", 1, "how many seeds to run on each layout")
)

const (
	history = 20 * time.Second
	// keptStates and keptLines bound the saved states and the trace.
	keptStates = 16
	keptLines  = 40
)

func TestAgainstAMap(t *testing.T) {
	layouts := map[string]sim.Config{
		"one shard":   {Nodes: 1},
		"many shards": {Nodes: 3, Init: wire.InitRequest{SplitAt: splits(), Coordinators: 2}},
	}
	for name, config := range layouts {
		for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
			config.Seed = seed
			config.History = history
			config.Tuning = node.Tuning{SnapshotBytes: 256 << 10}
			t.Run(fmt.Sprintf("%s/seed %d", name, seed), func(t *testing.T) {
				simtest.Virtual(t, config, func(t *testing.T, c *sim.Cluster) {
					r := &run{t: t, ctx: t.Context(), generator: generator{rand.New(rand.NewPCG(seed, 1))}, cluster: c, db: simtest.Open(t, c), now: state{}}
					for range steps {
						r.step()
					}
					r.checkScan(r.now, query{}, r.viewScan)
					r.must(c.AwaitQuiet(r.ctx))
					r.must(c.Check(r.ctx))
				})
			})
		}
	}
}

// run is one sequence of operations. Only one operation is under way at a time, and
// restarts fall between them, so none fails unless the model says that it must.
type run struct {
	generator
	t       *testing.T
	ctx     context.Context
	cluster *sim.Cluster
	db      *kv.DB
	now     state
	past    []saved // oldest first
	trace   []string
}

// saved is the state from one commit up to just before the next.
type saved struct {
	from, to kv.Timestamp
	state    state
}

func (r *run) note(format string, args ...any) {
	r.trace = append(r.trace[max(0, len(r.trace)-keptLines):], fmt.Sprintf(format, args...))
}

func (r *run) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatalf("%v\nthe last operations:\n%s", err, strings.Join(r.trace, "\n"))
	}
}

func (r *run) step() {
	switch n := r.IntN(100); {
	case n < 25:
		r.singleWrite()
	case n < 35:
		r.checkGet(r.now, func(key []byte) ([]byte, error) { return r.db.Get(r.ctx, key) })
	case n < 70:
		r.transaction()
	case n < 80:
		r.note("view")
		r.must(r.db.View(r.ctx, func(s *kv.Snapshot) error { return r.view(s, r.now) }))
	case n < 94:
		r.viewPast()
	case n < 97:
		r.restart()
	default:
		r.note("let versions age")
		time.Sleep(history / 2)
	}
}

func (r *run) committed(at kv.Timestamp, err error) {
	r.must(err)
	if n := len(r.past); n > 0 {
		if at <= r.past[n-1].from {
			r.must(fmt.Errorf("a commit at %d follows one at %d", at, r.past[n-1].from))
		}
		r.past[n-1].to = at - 1
	}
	if len(r.past) == keptStates {
		i := r.IntN(keptStates)
		r.past = append(r.past[:i], r.past[i+1:]...)
	}
	r.past = append(r.past, saved{from: at, to: at, state: maps.Clone(r.now)})
}

func (r *run) singleWrite() {
	switch key, n := r.key(), r.IntN(10); {
	case n < 2:
		r.singleAdd()
	case n < 7:
		value := r.value()
		r.note("db put %.20q, %d bytes", key, len(value))
		r.now[string(key)] = string(value)
		r.committed(r.db.Put(r.ctx, key, value))
	case n < 9:
		r.note("db delete %.20q", key)
		delete(r.now, string(key))
		r.committed(r.db.Delete(r.ctx, key))
	default:
		keys := r.bounds()
		r.note("db delete range %.20q", keys)
		r.now.deleteRange(keys)
		r.committed(r.db.DeleteRange(r.ctx, keys))
	}
}

// reader is a transaction or a snapshot.
type reader interface {
	Get(context.Context, []byte, ...kv.ReadOption) ([]byte, error)
	GetMany(context.Context, [][]byte, ...kv.ReadOption) ([][]byte, error)
	Scan(context.Context, kv.Range, ...kv.ReadOption) iter.Seq2[kv.Pair, error]
}

func (r *run) read(from reader, want state, options ...kv.ReadOption) {
	switch r.IntN(4) {
	case 0:
		r.checkGet(want, func(key []byte) ([]byte, error) { return from.Get(r.ctx, key, options...) })
	case 1:
		keys := make([][]byte, r.IntN(30))
		for i := range keys {
			keys[i] = r.key()
		}
		r.note("  get %d keys", len(keys))
		values, err := from.GetMany(r.ctx, keys, options...)
		r.must(err)
		if len(values) != len(keys) {
			r.must(fmt.Errorf("got %d values", len(values)))
		}
		for i, key := range keys {
			r.compare(key, values[i], want.get(key))
		}
	default:
		r.checkScan(want, r.query(), func(q query) []kv.Pair { return r.scan(from, q, options...) })
	}
}

func (r *run) compare(key, got, want []byte) {
	r.t.Helper()
	if !bytes.Equal(got, want) || (got == nil) != (want == nil) {
		r.must(fmt.Errorf("%.20q is %.20q (%d bytes, nil: %t); want %.20q (%d bytes, nil: %t)", key, got, len(got), got == nil, want, len(want), want == nil))
	}
}

func (r *run) checkGet(want state, get func([]byte) ([]byte, error)) {
	key := r.key()
	r.note("  get %.20q", key)
	got, err := get(key)
	if want.get(key) == nil && err == nil {
		r.must(fmt.Errorf("got %.20q; want ErrNotFound", got))
	} else if !errors.Is(err, kv.ErrNotFound) {
		r.must(err)
	}
	r.compare(key, got, want.get(key))
}

func (r *run) scan(from reader, q query, options ...kv.ReadOption) (rows []kv.Pair) {
	for row, err := range from.Scan(r.ctx, q.keys, append(q.options(), options...)...) {
		r.must(err)
		rows = append(rows, row)
	}
	return rows
}

func (r *run) viewScan(q query) (rows []kv.Pair) {
	r.must(r.db.View(r.ctx, func(s *kv.Snapshot) error {
		rows = r.scan(s, q)
		return nil
	}))
	return rows
}

func (r *run) checkScan(s state, q query, scan func(query) []kv.Pair) {
	r.note("  scan %.20q, limit %d, reverse %t, keys only %t", q.keys, q.limit, q.reverse, q.keysOnly)
	got, want := scan(q), s.scan(q)
	for i := range min(len(got), len(want)) {
		if !bytes.Equal(got[i].Key, want[i].Key) {
			r.must(fmt.Errorf("row %d is %.20q; want %.20q", i, got[i].Key, want[i].Key))
		}
		r.compare(got[i].Key, got[i].Value, want[i].Value)
	}
	if len(got) != len(want) {
		r.must(fmt.Errorf("got %d rows; want %d", len(got), len(want)))
	}
}

// view reads a snapshot, and sometimes writes under it.
func (r *run) view(s *kv.Snapshot, want state) error {
	want = maps.Clone(want)
	for range 1 + r.IntN(4) {
		if r.oneIn(4) {
			r.singleWrite()
		}
		r.read(s, want)
	}
	return nil
}

// viewPast reads a saved state at the first or last moment that it held. Near
// or beyond the end of the history, "too old" is right too; wrong data never is.
func (r *run) viewPast() {
	if len(r.past) == 0 {
		return
	}
	old := r.past[r.IntN(len(r.past))]
	at, q := old.from, r.query()
	if r.oneIn(2) {
		at = old.to
	}
	age := time.Since(at.Time())
	r.note("view at %d, %v ago", at, age)
	var rows []kv.Pair
	err := r.db.ViewAt(r.ctx, at, func(s *kv.Snapshot) error {
		for row, err := range s.Scan(r.ctx, q.keys, q.options()...) {
			if err != nil {
				return err
			}
			rows = append(rows, row)
		}
		return nil
	})
	if age < history-2*time.Second || !errors.Is(err, kv.ErrTooOld) {
		r.must(err)
		r.checkScan(old.state, q, func(query) []kv.Pair { return rows })
	}
}

// restart takes one node or all of them down, and returns when leaders have
// stopped moving, since a move would abort a transaction.
func (r *run) restart() {
	nodes := r.cluster.Nodes()
	// Drawn alike on every layout, so that a seed means the same operations.
	one := r.Uint32()
	if r.oneIn(2) {
		nodes = []*sim.Node{r.cluster.Node(txn.NodeID(one)%txn.NodeID(len(nodes)) + 1)}
	}
	graceful, kept := r.oneIn(3), 50*r.IntN(3)
	r.note("restart %d nodes, graceful %t, keeping %d%% of what is unsynced", len(nodes), graceful, kept)
	for _, n := range nodes {
		if graceful {
			r.must(n.Stop(r.ctx))
		} else {
			n.CrashKeeping(kept)
		}
	}
	for _, n := range nodes {
		r.must(n.Start(r.ctx))
	}
	r.must(r.cluster.AwaitSpread(r.ctx))
	r.checkScan(r.now, query{}, r.viewScan)
}
