package workload

import (
	"context"
	"errors"
	"math/rand/v2"

	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/test/jepsen/history"
)

// Names lists the workloads.
func Names() []string {
	return []string{"bank", "append", "register", "inserts", "skew", "counter"}
}

// SplitKeys returns the boundaries of four shards that every workload spans.
func SplitKeys() [][]byte { return [][]byte{[]byte("1"), []byte("2"), []byte("3")} }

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

// Workload is one run of one workload.
type Workload struct {
	// MinCommits is the fewest writes that must be acknowledged before Finish. New sets it to 10.
	MinCommits int
	name       string
}

// New returns the named workload, which records to recorder.Log(name).
func New(name string, recorder *history.Recorder) (*Workload, error) {
	return &Workload{name: name}, nil
}

// Name returns the name given to New.
func (w *Workload) Name() string { return w.name }

// Setup writes the initial data to an empty cluster, before any fault.
func (w *Workload) Setup(ctx context.Context, db *kv.DB) error { return errors.ErrUnsupported }

// Step runs and records one operation. Any number of goroutines may call it, each
// with its own rng and any DB. Give ctx a deadline of a few seconds: it is the
// operation's timeout. The log assigns the process numbers.
func (w *Workload) Step(ctx context.Context, db *kv.DB, rng *rand.Rand) {}

// Finish is called once, after the faults have healed and every Step has
// returned. It runs steps of its own to see that commits resume, resolves every
// unknown outcome, reads the final data and checks everything. ctx bounds its calls to db.
func (w *Workload) Finish(ctx context.Context, db *kv.DB) Result {
	return Result{Name: w.name, Anomalies: []history.Anomaly{{Kind: "unchecked"}}}
}
