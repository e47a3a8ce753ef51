// Package procstat reads from Linux's /proc/stat how the machine's processors
// have spent their time. A node uses it to tell whether the machine is busy, and
// the benchmarks use it to report how much time the host gave to other guests.
package procstat

import (
	"bufio"
	"fmt"
	"io"
	"os"
)

// ticks is processor time, in the kernel's unit.
type ticks int64

// Times is the time of all processors since the machine started. Only the
// difference between two readings has a meaning.
type Times struct {
	// spare is the time that a node could have had. It includes work of low
	// priority, which would make way for a node.
	spare ticks
	// used is all other time.
	used ticks
	// stolen is the part of used in which a virtual machine's host ran other guests.
	stolen ticks
}

// Read returns the times so far. It fails on systems other than Linux.
func Read() (Times, error) {
	file, err := os.Open("/proc/stat")
	if err != nil {
		return Times{}, err
	}
	defer func() { _ = file.Close() }()
	return parse(file)
}

// parse reads only the first line, which sums up all processors. The rest of the
// file can be long.
func parse(stat io.Reader) (Times, error) {
	var user, nice, system, idle, iowait, irq, softIRQ, stolen ticks
	_, err := fmt.Fscanf(bufio.NewReader(stat), "cpu %d %d %d %d %d %d %d %d", &user, &nice, &system, &idle, &iowait, &irq, &softIRQ, &stolen)
	return Times{spare: nice + idle + iowait, used: user + system + irq + softIRQ + stolen, stolen: stolen}, err
}

// BusySince reports whether less than a fifth of the time since an earlier
// reading was spare.
func (t Times) BusySince(earlier Times) bool {
	return t.used-earlier.used > 4*(t.spare-earlier.spare)
}

// StolenPercentSince returns the percentage of the time since an earlier reading
// that the host gave to other guests.
func (t Times) StolenPercentSince(earlier Times) float64 {
	elapsed := (t.spare + t.used) - (earlier.spare + earlier.used)
	return 100 * float64(t.stolen-earlier.stolen) / float64(max(elapsed, 1))
}
