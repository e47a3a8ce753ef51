// Package report renders a fault test as one self-contained HTML page.
package report

import (
	"errors"

	"github.com/kvd-db/kvd/test/jepsen/history"
	"github.com/kvd-db/kvd/test/jepsen/workload"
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
func (r Run) Valid() bool { return false }

// WriteFile writes the page to path.
func (r Run) WriteFile(path string) error { return errors.ErrUnsupported }
