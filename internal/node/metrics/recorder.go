// Package metrics measures one node, for Prometheus and for the dashboard.
//
// A Recorder counts events as they happen, with a few atomic additions each.
// All else is a Reading, which is taken only when somebody asks, so an idle node
// does no work here. No key or value ever reaches this package's output.
//
// The tests of package web scrape real nodes, and check the alerts and the manual
// against what they find.
package metrics

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	"github.com/kvd-db/kvd/txn"
)

const (
	// samplePeriod makes the cost of tracing independent of the load.
	samplePeriod = 50 * time.Millisecond
	keptTraces   = 24
	keptSpans    = 64
)

// The first three are the results that are not aborts. The others are the causes of
// aborts that txn.Cause lacks.
const (
	committed   = "committed"
	prepared    = "prepared"
	unknown     = "unknown"
	rollback    = "rollback"
	unavailable = "unavailable"
)

// LatencyBounds are the upper bounds of the histograms' buckets, in seconds.
func LatencyBounds() []float64 { return prometheus.ExponentialBuckets(0.000125, 2, 18) }

// Recorder counts what happens on one node. It is a gateway.Observer.
type Recorder struct {
	started    time.Time
	nextSample atomic.Int64 // the uptime from which a commit is traced again

	commits, prepares, unknowns prometheus.Counter
	aborts                      *prometheus.CounterVec
	allAborts                   atomic.Uint64
	latency, lockWaits          prometheus.Histogram
	stages                      *prometheus.HistogramVec

	mu     sync.Mutex
	recent []Trace
}

// NewRecorder starts every known series at zero, so that its first rise has a rate.
func NewRecorder() *Recorder {
	counter := func(name, help string) prometheus.CounterOpts { return prometheus.CounterOpts{Name: name, Help: help} }
	histogram := func(name, help string) prometheus.HistogramOpts {
		return prometheus.HistogramOpts{Name: name, Help: help, Buckets: LatencyBounds()}
	}
	r := &Recorder{
		started:   time.Now(),
		commits:   prometheus.NewCounter(counter("kvd_commits_total", "Transactions that committed through this node.")),
		prepares:  prometheus.NewCounter(counter("kvd_prepares_total", "Transactions that were prepared, and left to their caller.")),
		unknowns:  prometheus.NewCounter(counter("kvd_unknown_commits_total", "Commits whose outcome this node could not learn.")),
		aborts:    prometheus.NewCounterVec(counter("kvd_aborts_total", "Transactions that ended on this node and applied nothing."), []string{"cause"}),
		latency:   prometheus.NewHistogram(histogram("kvd_commit_duration_seconds", "The time that a commit took, whatever its outcome.")),
		stages:    prometheus.NewHistogramVec(histogram("kvd_commit_phase_duration_seconds", "The time that a step took, in a sample of commits."), []string{"phase"}),
		lockWaits: prometheus.NewHistogram(histogram("kvd_lock_wait_duration_seconds", "Waits for a lock, on the shards that this node leads.")),
	}
	for cause := range txn.CausePrepared {
		r.aborts.WithLabelValues(cause.String())
	}
	r.aborts.WithLabelValues(rollback)
	r.aborts.WithLabelValues(unavailable)
	for _, stage := range []txn.Stage{txn.StageChunk, txn.StageSeal, txn.StageWait, txn.StageTimestamp, txn.StageVote, txn.StageDecide} {
		r.stages.WithLabelValues(string(stage))
	}
	return r
}

func (r *Recorder) collectors() []prometheus.Collector {
	return []prometheus.Collector{r.commits, r.prepares, r.unknowns, r.aborts, r.latency, r.stages, r.lockWaits}
}

func result(err error) string {
	switch {
	case err == nil:
		return committed
	case txn.IsPrepared(err):
		return prepared
	case errors.Is(err, txn.CommitUnknown):
		return unknown
	case errors.Is(err, txn.Unavailable):
		return unavailable
	}
	return txn.AsError(err).Cause.String()
}

// Sample picks the first commit of each samplePeriod.
func (r *Recorder) Sample(now time.Time) bool {
	uptime := int64(now.Sub(r.started))
	next := r.nextSample.Load()
	return uptime >= next && r.nextSample.CompareAndSwap(next, uptime+int64(samplePeriod))
}

// Timed records the duration of a commit, and its spans if it has any.
func (r *Recorder) Timed(took time.Duration, spans []txn.Span, err error) {
	r.latency.Observe(took.Seconds())
	if len(spans) == 0 {
		return
	}
	for _, s := range spans {
		r.stages.WithLabelValues(string(s.Stage)).Observe(s.Duration.Seconds())
	}
	// The last spans are kept, because they hold the decision.
	trace := Trace{Took: took, Result: result(err), Spans: slices.Clone(spans[max(0, len(spans)-keptSpans):])}
	r.mu.Lock()
	defer r.mu.Unlock()
	trace.Ended = time.Since(r.started)
	r.recent = append(r.recent[max(0, len(r.recent)+1-keptTraces):], trace)
}

// Ended counts the end of a transaction.
func (r *Recorder) Ended(err error, rolledBack bool) {
	switch cause := result(err); cause {
	case committed:
		r.commits.Inc()
	case prepared:
		r.prepares.Inc()
	case unknown:
		r.unknowns.Inc()
	default:
		if rolledBack {
			cause = rollback
		}
		r.aborts.WithLabelValues(cause).Inc()
		r.allAborts.Add(1)
	}
}

// LockWaited records a wait for a lock.
func (r *Recorder) LockWaited(d time.Duration) { r.lockWaits.Observe(d.Seconds()) }

// Activity returns the totals so far.
func (r *Recorder) Activity() (*Activity, error) {
	var commits, latency dto.Metric
	if err := r.commits.Write(&commits); err != nil {
		return nil, err
	}
	if err := r.latency.Write(&latency); err != nil {
		return nil, err
	}
	a := &Activity{Commits: uint64(commits.GetCounter().GetValue()), Aborts: r.allAborts.Load()}
	for _, bucket := range latency.GetHistogram().GetBucket() {
		a.Latency = append(a.Latency, bucket.GetCumulativeCount())
	}
	a.Latency = append(a.Latency, latency.GetHistogram().GetSampleCount())
	r.mu.Lock()
	defer r.mu.Unlock()
	a.Uptime = time.Since(r.started)
	a.Recent = slices.Clone(r.recent)
	return a, nil
}
