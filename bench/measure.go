package main

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/kvd-db/kvd/internal/loadgen"
)

// accounts is the data of most runs.
func accounts() loadgen.Data { return loadgen.Data{Prefix: "acct/", Keys: 10_000, ValueBytes: 100} }

// sample is one measurement of one workload.
type sample struct {
	loadgen.Result
	// cpu is per operation, over the servers and this process.
	cpu    time.Duration
	memory mebibytes // per server, at the end
}

func (s *settings) measure(ctx context.Context, d *deployment, op loadgen.Operation, clients int) (sample, error) {
	var m sample
	used := func() time.Duration { return cpuTime(withChildren(d.servers)) + ownCPUTime() }
	var err error
	m.Result, err = loadgen.Run(ctx, op, loadgen.Plan{
		Clients: clients, Warmup: s.duration / 4, Duration: s.duration,
		AtStart: func() { m.cpu = used() },
		AtEnd:   func() { m.cpu = used() - m.cpu },
	})
	if err == nil && m.Operations == 0 {
		err = fmt.Errorf("no operation ended within %v", s.duration)
	}
	if err != nil {
		return m, err
	}
	m.cpu /= time.Duration(m.Operations)
	m.memory = residentPerServer(d.servers)
	return m, nil
}

func (s *settings) measureKind(ctx context.Context, d *deployment, data loadgen.Data, kind loadgen.Kind, clients int) (sample, error) {
	op, err := data.Operation(kind, d.store)
	if err != nil {
		return sample{}, err
	}
	return s.measure(ctx, d, op, clients)
}

// series is the rounds of one measurement.
type series []sample

// spread is the median of a figure over the rounds, and its extremes.
type spread struct{ low, median, high float64 }

func (s series) of(figure func(sample) float64) spread {
	values := make([]float64, len(s))
	for i, m := range s {
		values[i] = figure(m)
	}
	slices.Sort(values)
	n := len(values)
	return spread{values[0], (values[(n-1)/2] + values[n/2]) / 2, values[n-1]}
}

func rate(m sample) float64      { return m.Rate() }
func mean(m sample) float64      { return millis(m.Mean) }
func p50(m sample) float64       { return millis(m.P50) }
func p99(m sample) float64       { return millis(m.P99) }
func cpuMicros(m sample) float64 { return 1000 * millis(m.cpu) }
func resident(m sample) float64  { return float64(m.memory) }

func millis(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

func (s spread) String() string {
	return fmt.Sprintf("%s (%s–%s)", figure(s.median), figure(s.low), figure(s.high))
}

// figure prints about three significant digits.
func figure(v float64) string {
	switch {
	case v >= 100:
		return fmt.Sprintf("%.0f", v)
	case v >= 10:
		return fmt.Sprintf("%.1f", v)
	}
	return fmt.Sprintf("%.2f", v)
}

// table prints Markdown as the rows come in.
type table struct{ out io.Writer }

func (s *settings) table(title string, columns ...string) table {
	_, _ = fmt.Fprintf(s.out, "\n## %s\n\n", title)
	t := table{s.out}
	t.row(columns...)
	_, _ = fmt.Fprintln(s.out, strings.Repeat("|---", len(columns))+"|")
	return t
}

func (t table) row(cells ...string) {
	_, _ = fmt.Fprintf(t.out, "| %s |\n", strings.Join(cells, " | "))
}
