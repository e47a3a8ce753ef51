package daemon

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/kvd-db/kvd/internal/tasks"
)

// ticks is processor time, in the kernel's unit.
type ticks int64

// processorTime is how the whole machine has spent its time since it started.
type processorTime struct{ spare, used ticks }

// parseProcessorTime reads only the first line of /proc/stat, as the rest can be long.
// Work of low priority would make way for a node, so its time is spare.
func parseProcessorTime(stat io.Reader) (processorTime, error) {
	var user, nice, system, idle, iowait, irq, softIRQ, stolen ticks
	_, err := fmt.Fscanf(bufio.NewReader(stat), "cpu %d %d %d %d %d %d %d %d", &user, &nice, &system, &idle, &iowait, &irq, &softIRQ, &stolen)
	return processorTime{spare: nice + idle + iowait, used: user + system + irq + softIRQ + stolen}, err
}

func readProcessorTime() (processorTime, error) {
	f, err := os.Open("/proc/stat")
	if err != nil {
		return processorTime{}, err
	}
	defer func() { _ = f.Close() }()
	return parseProcessorTime(f)
}

// busySince reports whether less than a fifth of the time was spare.
func (t processorTime) busySince(earlier processorTime) bool {
	return t.used-earlier.used > 4*(t.spare-earlier.spare)
}

// watchProcessors returns a function that tells whether the machine has lately
// been busy, with any work. Without Linux's /proc it never is.
func watchProcessors(group *tasks.Group) func() bool {
	var busy atomic.Bool
	if earlier, err := readProcessorTime(); err == nil {
		group.Every(group.Context(), 250*time.Millisecond, func() {
			now, err := readProcessorTime()
			busy.Store(err == nil && now.busySince(earlier))
			earlier = now
		})
	}
	return busy.Load
}
