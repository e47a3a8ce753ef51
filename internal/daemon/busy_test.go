package daemon

import (
	"runtime"
	"strings"
	"testing"
)

func TestOnlyTheLatestTimeCountsAsBusy(t *testing.T) {
	earlier := processorTime{spare: 1000}
	for line, want := range map[string]bool{
		"cpu  0 0 0 1000 0 0 0 0 0 0": false, // counters that stand still
		"cpu  5 0 4 1001 0 0 0 0 0 0": true,
		"cpu  7 0 0 1003 0 0 0 0 0 0": false,
		"cpu  5 0 0 1000 5 0 0 0 0 0": false, // waiting for the disk
		"cpu  5 5 0 1000 0 0 0 0 0 0": false, // work of low priority
		"cpu  0 0 0 1001 0 1 2 2 0 0": true,  // interrupts, and other guests
	} {
		later, err := parseProcessorTime(strings.NewReader(line + "\ncpu0 1 2 3\n"))
		if got := later.busySince(earlier); err != nil || got != want {
			t.Errorf("%q: busy = %v (%v), want %v", line, got, err, want)
		}
	}
	if _, err := parseProcessorTime(strings.NewReader("cpu  1 2\n")); err == nil {
		t.Error("a short line was accepted")
	}
}

func TestProcessorTimeIsKnownOnLinux(t *testing.T) {
	if _, err := readProcessorTime(); runtime.GOOS == "linux" && err != nil {
		t.Error(err)
	}
}
