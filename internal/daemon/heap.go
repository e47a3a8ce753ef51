package daemon

import (
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
)

// heapRoom is the least garbage that may gather between collections. A node keeps
// little on the Go heap, so by default it would collect many times a second, and
// each time scan the stack of every request.
const heapRoom = 64 << 20

// minPercent is the lowest GOGC, which applies when the heap is large. Go's
// default of 100 would double the memory of the caches, which in a build without
// cgo include Pebble's.
const minPercent = 25

// paceCollector keeps adjusting GOGC to allow heapRoom of garbage, until group is
// closed. It does nothing if the operator has set GOGC.
func paceCollector(group *tasks.Group) {
	if os.Getenv("GOGC") != "" {
		return
	}
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}}
	group.Every(group.Context(), 250*time.Millisecond, func() {
		metrics.Read(samples)
		base := max(samples[0].Value.Uint64()+samples[1].Value.Uint64(), heapRoom/8)
		debug.SetGCPercent(int(max(minPercent, 100*heapRoom/base)))
	})
}
