// Package history records what the clients of a fault test asked, what they
// were told, and which faults were in force meanwhile.
//
// A Recorder is the clock of one run. It holds the faults and one Log for each
// workload. Everything is safe for concurrent use, and nothing starts a
// goroutine, so a Recorder made inside a testing/synctest bubble runs on its
// virtual time.
package history

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"
)

// Fault is the interval during which one injected fault was in force.
type Fault struct {
	Kind       string // such as "kill"; a report gives each kind a colour
	Detail     string
	Start, End time.Duration
}

// Recorder holds the history of one run.
type Recorder struct {
	start time.Time

	mu     sync.Mutex
	logs   []*Log
	faults []Fault // End < 0 while the fault lasts
}

// NewRecorder starts a run's clock.
func NewRecorder() *Recorder { return &Recorder{start: time.Now()} }

// Now returns the monotonic time since the run began.
func (r *Recorder) Now() time.Duration { return time.Since(r.start) }

// Log returns the log with the given name, which it creates if needed.
func (r *Recorder) Log(name string) *Log {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, log := range r.logs {
		if log.name == name {
			return log
		}
	}
	log := &Log{name: name, now: r.Now, limit: MaxOps}
	r.logs = append(r.logs, log)
	return log
}

// Logs returns the logs in the order of their creation.
func (r *Recorder) Logs() []*Log {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.logs)
}

// BeginFault records that a fault starts now. The first call of end records
// that it is over.
func (r *Recorder) BeginFault(kind, detail string) (end func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	i := len(r.faults)
	r.faults = append(r.faults, Fault{Kind: kind, Detail: detail, Start: r.Now(), End: -1})
	return sync.OnceFunc(func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.faults[i].End = r.Now()
	})
}

// Faults returns the faults in the order of their start. One that is still in
// force ends now.
func (r *Recorder) Faults() []Fault {
	r.mu.Lock()
	defer r.mu.Unlock()
	faults := slices.Clone(r.faults)
	for i := range faults {
		if faults[i].End < 0 {
			faults[i].End = r.Now()
		}
	}
	return faults
}

// WriteFiles writes each log to NAME.edn in dir, which must exist.
func (r *Recorder) WriteFiles(dir string) error {
	for _, log := range r.Logs() {
		file, err := os.Create(filepath.Join(dir, log.name+".edn"))
		if err != nil {
			return err
		}
		if err := errors.Join(WriteEDN(file, log.Ops()), file.Close()); err != nil {
			return err
		}
	}
	return nil
}
