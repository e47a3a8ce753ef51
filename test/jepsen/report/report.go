// Package report renders a fault test as one self-contained HTML page, with no
// scripts and no outside assets.
package report

import (
	"bytes"
	_ "embed"
	"html/template"
	"os"
	"slices"
	"time"

	"github.com/kvd-db/kvd/test/jepsen/history"
	"github.com/kvd-db/kvd/test/jepsen/workload"
)

//go:embed page.html
var pageTemplate string

// A run much longer than closeUp is also drawn in parts of that length, or in
// maxCloseUps longer ones, so that single faults can be told apart.
const (
	closeUp     = 2 * time.Minute
	maxCloseUps = 30
)

// Setting is one row of the table of settings.
type Setting struct{ Name, Value string }

// Check is a test of the cluster as a whole, such as that replicas hash alike.
type Check struct {
	Name   string
	Detail string // what was measured, if anything
	Err    error  // nil if it passed
}

// Run is everything that a report shows.
type Run struct {
	Seed     uint64
	Command  string // repeats the run
	Settings []Setting
	Results  []workload.Result
	Checks   []Check
	History  *history.Recorder
}

// Valid reports whether there was a workload, and every workload and check passed.
func (r Run) Valid() bool {
	return len(r.Results) > 0 &&
		!slices.ContainsFunc(r.Results, func(w workload.Result) bool { return !w.Valid() }) &&
		!slices.ContainsFunc(r.Checks, func(c Check) bool { return c.Err != nil })
}

// WriteFile writes the page to path.
func (r Run) WriteFile(path string) error {
	t, err := template.New("page").Funcs(template.FuncMap{"clock": clock}).Parse(pageTemplate)
	if err != nil {
		return err
	}
	var out bytes.Buffer
	if err := t.Execute(&out, r.page()); err != nil {
		return err
	}
	return os.WriteFile(path, out.Bytes(), 0o644)
}

type page struct {
	Run
	Length     time.Duration
	Operations int
	Faults     []history.Fault
	Kinds      []faultKind
	Overview   figure
	Workloads  []figure
	CloseUps   []figure
}

func (r Run) page() page {
	p := page{Run: r}
	if r.History == nil {
		r.History = history.NewRecorder()
	}
	p.Faults = r.History.Faults()
	p.Kinds = faultKinds(p.Faults)
	for _, fault := range p.Faults {
		p.Length = max(p.Length, fault.End)
	}
	logs := r.History.Logs()
	byLog := make([][]sample, len(logs))
	for i, log := range logs {
		byLog[i] = samples(log.Ops())
	}
	all := slices.Concat(byLog...)
	for _, s := range all {
		p.Length = max(p.Length, s.end)
	}
	p.Operations = len(all)

	end := max(p.Length, time.Millisecond)
	p.Overview = p.figure("All workloads", all, 0, end)
	for i, log := range logs {
		p.Workloads = append(p.Workloads, p.figure(log.Name(), byLog[i], 0, end))
	}
	part := (end / maxCloseUps).Truncate(closeUp) + closeUp
	for from, to := time.Duration(0), part; end > closeUp*3/2 && from < end; from, to = to, to+part {
		if end-to < part/4 {
			to = end // the last part takes in a short remainder
		}
		p.CloseUps = append(p.CloseUps, p.figure(clock(from)+" to "+clock(to.Round(time.Second)), all, from, to))
	}
	return p
}
