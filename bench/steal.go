package main

import (
	"os"
	"strconv"
	"strings"
)

// machineTime is the ticks of all processors since boot, and those among them in
// which a virtual machine's host ran something else.
type machineTime struct{ all, stolen uint64 }

func readMachineTime() (t machineTime) {
	text, _ := os.ReadFile("/proc/stat") // without it every figure is zero
	fields := strings.Fields(string(text))
	// The first line is "cpu" and then its states, of which the eighth is steal.
	for i := 1; i <= 8 && i < len(fields); i++ {
		t.stolen, _ = strconv.ParseUint(fields[i], 10, 64)
		t.all += t.stolen
	}
	return t
}

func (t machineTime) stolenPercentSince(earlier machineTime) float64 {
	return 100 * float64(t.stolen-earlier.stolen) / float64(max(t.all-earlier.all, 1))
}
