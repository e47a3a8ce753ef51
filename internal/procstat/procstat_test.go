package procstat

import (
	"runtime"
	"strings"
	"testing"
)

func TestOnlyTheLatestTimeCountsAsBusy(t *testing.T) {
	earlier := Times{spare: 1000}
	for line, want := range map[string]bool{
		"cpu  0 0 0 1000 0 0 0 0 0 0": false, // counters that stand still
		"cpu  5 0 4 1001 0 0 0 0 0 0": true,
		"cpu  7 0 0 1003 0 0 0 0 0 0": false,
		"cpu  5 0 0 1000 5 0 0 0 0 0": false, // waiting for the disk
		"cpu  5 5 0 1000 0 0 0 0 0 0": false, // work of low priority
		"cpu  0 0 0 1001 0 1 2 2 0 0": true,  // interrupts, and other guests
	} {
		later, err := parse(strings.NewReader(line + "\ncpu0 1 2 3\n"))
		if got := later.BusySince(earlier); err != nil || got != want {
			t.Errorf("%q: busy = %v (%v), want %v", line, got, err, want)
		}
	}
	if _, err := parse(strings.NewReader("cpu  1 2\n")); err == nil {
		t.Error("a short line was accepted")
	}
}

func TestProcessorTimeIsKnownOnLinux(t *testing.T) {
	if _, err := Read(); runtime.GOOS == "linux" && err != nil {
		t.Error(err)
	}
}

func TestStolenTimeIsAShareOfAllTime(t *testing.T) {
	earlier := Times{spare: 1000, used: 100, stolen: 100}
	for line, want := range map[string]float64{
		"cpu  0 0 0 1000 0 0 0 100 0 0": 0, // counters that stand still
		"cpu  5 0 0 1005 0 0 0 100 0 0": 0,
		"cpu  1 1 1 1003 1 1 1 103 0 0": 25,
		"cpu  5 0 0 1000 0 0 0 105 5 0": 50, // the ninth figure is already part of the first
	} {
		later, err := parse(strings.NewReader(line))
		if got := later.StolenPercentSince(earlier); err != nil || got != want {
			t.Errorf("%q: %v%% stolen (%v), want %v%%", line, got, err, want)
		}
	}
}
