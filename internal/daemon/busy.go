package daemon

import (
	"sync/atomic"
	"time"

	"github.com/prometheus/procfs"

	"github.com/kvd-db/kvd/internal/tasks"
)

// spareShare is the idle share of the processors' time below which they are busy.
const spareShare = 0.2

// watchProcessors returns a function that tells whether the machine has lately
// been busy, with any work. Without Linux's /proc it never is.
func watchProcessors(group *tasks.Group) func() bool {
	var busy atomic.Bool
	if proc, err := procfs.NewDefaultFS(); err == nil {
		var earlier procfs.CPUStat
		group.Every(group.Context(), 250*time.Millisecond, func() {
			stat, err := proc.Stat()
			busy.Store(err == nil && busyBetween(earlier, stat.CPUTotal))
			earlier = stat.CPUTotal
		})
	}
	return busy.Load
}

func busyBetween(earlier, later procfs.CPUStat) bool {
	spare := func(s procfs.CPUStat) float64 { return s.Idle + s.Iowait }
	all := func(s procfs.CPUStat) float64 {
		return spare(s) + s.User + s.Nice + s.System + s.IRQ + s.SoftIRQ + s.Steal
	}
	return spare(later)-spare(earlier) < spareShare*(all(later)-all(earlier))
}
