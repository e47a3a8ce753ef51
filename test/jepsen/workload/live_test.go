package workload

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/kvd-db/kvd/embedded"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/history"
)

func open(t *testing.T) (context.Context, *kv.DB) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	db, err := embedded.Open(ctx, t.TempDir(), embedded.Init(SplitKeys()...))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	return ctx, db
}

// runAll runs every workload at once, until each has committed enough. Some
// operations get so little time that they are cut off.
func runAll(ctx context.Context, t *testing.T, db *kv.DB, commits int) (all []*Workload) {
	recorder := history.NewRecorder()
	var workers sync.WaitGroup
	defer workers.Wait()
	for _, name := range Names() {
		w, err := New(name, recorder)
		if err == nil {
			err = w.Setup(ctx, db)
		}
		if err != nil {
			t.Fatal(err)
		}
		w.MinCommits = commits
		all = append(all, w)
		for worker := range uint64(3) {
			workers.Go(func() {
				defer w.ResolvePending(ctx, db)
				rng := rand.New(rand.NewPCG(worker, 0))
				for w.outcomes.commits.Load() < int64(commits) && ctx.Err() == nil {
					timeout := time.Minute
					if rng.IntN(8) == 0 {
						timeout = time.Duration(rng.IntN(2000)) * time.Microsecond
					}
					limited, cancel := context.WithTimeout(ctx, timeout)
					w.Step(limited, db, rng)
					cancel()
				}
			})
		}
	}
	return all
}

func TestAllPassTogetherOnAHealthyStore(t *testing.T) {
	ctx, db := open(t)
	for _, w := range runAll(ctx, t, db, 60) {
		if result := w.Finish(ctx, db); !result.Valid() || result.OK < 60 {
			t.Errorf("%+v", result)
		}
	}
}

func TestEachNoticesAWipedStore(t *testing.T) {
	ctx, db := open(t)
	all := runAll(ctx, t, db, 15)
	for _, w := range all {
		w.outcomes.resolveAll(ctx, db)
	}
	if _, err := db.DeleteRange(ctx, kv.Range{}); err != nil {
		t.Fatal(err)
	}
	for _, w := range all {
		// Not Finish, whose own writes could cover up the loss of a register.
		if !w.model.readAll(ctx, client{db, w.outcomes}) {
			t.Fatalf("%s could not read", w.Name())
		}
		ops := w.outcomes.log.Ops()
		w.outcomes.applyAnswers(ops)
		if len(w.model.check(ops)) == 0 {
			t.Errorf("%s passed", w.Name())
		}
	}
}

func TestARunWithoutCommitsFails(t *testing.T) {
	ctx, db := open(t)
	idle, _ := New("counter", history.NewRecorder())
	if got := kinds(idle.Finish(ctx, db).Anomalies); !slices.Equal(got, []string{"no-progress"}) {
		t.Errorf("an idle run: got %v", got)
	}
	stuck, _ := New("counter", history.NewRecorder())
	stuck.MinCommits = 0
	ended, cancel := context.WithCancel(ctx)
	cancel()
	if got := kinds(stuck.Finish(ended, db).Anomalies); !slices.Contains(got, "no-progress") {
		t.Errorf("no commit after healing: got %v", got)
	}
}

func TestAnUnknownNameIsRefused(t *testing.T) {
	if _, err := New("bonk", history.NewRecorder()); err == nil {
		t.Fatal("got no error")
	}
}

func kinds(anomalies []history.Anomaly) (names []string) {
	for _, a := range anomalies {
		names = append(names, a.Kind)
	}
	slices.Sort(names)
	return slices.Compact(names)
}
