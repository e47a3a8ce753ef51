package daemon

import (
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/procstat"
	"github.com/kvd-db/kvd/internal/tasks"
)

// watchProcessors returns a function that reports whether the machine has lately
// been busy, with the work of any process. Without Linux's /proc, the function
// always returns false.
func watchProcessors(group *tasks.Group) func() bool {
	var busy atomic.Bool
	earlier, err := procstat.Read()
	if err != nil {
		return busy.Load
	}
	group.Every(group.Context(), 250*time.Millisecond, func() {
		now, err := procstat.Read()
		busy.Store(err == nil && now.BusySince(earlier))
		earlier = now
	})
	return busy.Load
}
