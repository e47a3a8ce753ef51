package workload

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/history"
)

// After healing, resumeCommits writes must commit within resumeSteps steps.
const (
	resumeCommits = 5
	resumeSteps   = 500
	resumeTimeout = 10 * time.Second // of each step
)

// Names lists the workloads.
func Names() []string {
	return []string{"bank", "append", "register", "inserts", "skew", "counter", "cold"}
}

// model is what differs between workloads.
type model interface {
	// initial returns the data that must exist at the start.
	initial() []kv.Pair
	step(ctx context.Context, c client, rng *rand.Rand)
	// readAll records reads of all the data, and reports whether they succeeded.
	readAll(ctx context.Context, c client) bool
	// check is given a history whose unknown outcomes have been resolved.
	check(ops []history.Op) history.Anomalies
}

// Result is the verdict on one workload.
type Result struct {
	Name string
	history.Counts
	// Committed counts the acknowledged writes before Finish.
	Committed int
	// ResolvedCommitted and ResolvedAborted count what became of the Info operations.
	ResolvedCommitted, ResolvedAborted int
	// Anomalies holds the first few of each kind.
	Anomalies []history.Anomaly
}

// Valid reports whether the workload passed.
func (r Result) Valid() bool { return len(r.Anomalies) == 0 }

// Workload is one run of one workload. Each has keys of its own, so all of them
// can run on one cluster at once.
type Workload struct {
	// MinCommits is the fewest writes that must be acknowledged before Finish.
	// New sets it to 10.
	MinCommits int

	model    model
	outcomes *outcomes
}

// New returns the named workload, which records to recorder.Log(name).
func New(name string, recorder *history.Recorder) (*Workload, error) {
	m, ok := map[string]model{
		"bank": bank{}, "append": &lists{}, "register": &registers{},
		"inserts": &inserts{}, "skew": &skew{}, "counter": counters{}, "cold": &cold{},
	}[name]
	if !ok {
		return nil, fmt.Errorf("no workload is named %q; there are %s", name, strings.Join(Names(), ", "))
	}
	return &Workload{MinCommits: 10, model: m, outcomes: newOutcomes(recorder.Log(name))}, nil
}

// Name returns the name given to New.
func (w *Workload) Name() string { return w.outcomes.log.Name() }

// Setup writes the initial data to an empty cluster, before any fault.
func (w *Workload) Setup(ctx context.Context, db *kv.DB) error {
	pairs := w.model.initial()
	if len(pairs) == 0 {
		return nil
	}
	_, err := db.Update(ctx, func(tx *kv.Tx) error {
		for _, pair := range pairs {
			if err := tx.Put(pair.Key, pair.Value); err != nil {
				return err
			}
		}
		return nil
	})
	return err
}

// Step runs and records one operation, or completes an earlier one. Any number
// of goroutines may call it, each with its own rng and any DB. Give ctx a
// deadline of a few seconds: it is the operation's timeout. Once the log is
// full, Step only waits.
func (w *Workload) Step(ctx context.Context, db *kv.DB, rng *rand.Rand) {
	if tried, _ := w.outcomes.decideOne(ctx, db); tried {
		return
	}
	if rng.IntN(2) == 0 && w.outcomes.resolveOne(ctx, db, time.Now()) {
		return
	}
	if w.outcomes.log.Full() {
		pause(ctx)
		return
	}
	w.model.step(ctx, client{db, w.outcomes}, rng)
}

// Leave is a client's last call. It ends what is prepared, since the steps that
// still run may be waiting for those transactions, and no later step would end them.
func (w *Workload) Leave(ctx context.Context, db *kv.DB) { w.outcomes.decideAll(ctx, db) }

// ResolvePending commits or aborts whatever the steps have left prepared, for as long
// as ctx allows. Until then those transactions hold their locks. It also resolves
// the unknown outcomes, which the cluster keeps only for a while.
func (w *Workload) ResolvePending(ctx context.Context, db *kv.DB) {
	w.outcomes.decideAll(ctx, db)
	w.outcomes.resolveRest(ctx, db)
}

// CatchUp resolves unknown outcomes until none is older than age, and reports
// whether ctx allowed that. Steps may run meanwhile.
func (w *Workload) CatchUp(ctx context.Context, db *kv.DB, age time.Duration) bool {
	for w.outcomes.overdue(age) {
		if asked := w.outcomes.resolveOne(ctx, db, time.Now()); !asked {
			pause(ctx)
		}
		if ctx.Err() != nil {
			return false
		}
	}
	return true
}

// Updates returns the counts so far. It must not be called while a Step runs.
func (w *Workload) Updates() Updates { return w.outcomes.updates }

// Finish is called once, after the faults have healed and every Step has
// returned. It runs steps of its own to see that commits resume, resolves every
// unknown outcome, reads the final data and checks everything. ctx bounds its
// calls to db, and should have a deadline.
func (w *Workload) Finish(ctx context.Context, db *kv.DB) Result {
	o := w.outcomes
	c := client{db, o}
	result := Result{Name: w.Name(), Committed: int(o.commits.Load())}
	if result.Committed < w.MinCommits {
		o.flag("no-progress", "Only %d writes committed during the run, and %d are needed for it to mean anything.", result.Committed, w.MinCommits)
	}
	if n := w.resume(ctx, c); n < resumeCommits {
		o.flag("no-progress", "Only %d writes committed after healing, out of the %d wanted.", n, resumeCommits)
	}
	resolved := o.resolveAll(ctx, db)
	if !o.decideAll(ctx, db) {
		o.flag("unresolved", "%d prepared transactions could not be ended after healing, so the history was not checked.", len(o.prepared))
		resolved = false
	}
	read := w.model.readAll(ctx, c)
	if !read {
		o.flag("unreadable", "The final data could not be read after healing.")
	}
	ops := o.log.Ops()
	result.Counts = history.Count(ops)
	result.ResolvedCommitted, result.ResolvedAborted = o.applyAnswers(ops)
	result.Anomalies = o.found
	if resolved {
		result.Anomalies = append(w.model.check(ops), o.found...)
	}
	return result
}

// resume returns how many writes it could commit.
func (w *Workload) resume(ctx context.Context, c client) int {
	rng := rand.New(rand.NewPCG(1, 1))
	before := c.commits.Load()
	commits := 0
	for i := 0; i < resumeSteps && commits < resumeCommits && ctx.Err() == nil; i++ {
		limited, cancel := context.WithTimeout(ctx, resumeTimeout)
		c.decideAll(limited, c.db)
		w.model.step(limited, c, rng)
		cancel()
		commits = int(c.commits.Load() - before)
		if commits == 0 && i >= resumeSteps/10 {
			pause(ctx) // quick refusals must not use up the steps
		}
	}
	return commits
}

// pause spaces out retries, and reports whether ctx allows another.
func pause(ctx context.Context) bool { return tasks.Sleep(ctx, 50*time.Millisecond) }
