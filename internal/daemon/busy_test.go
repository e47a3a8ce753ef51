package daemon

import (
	"testing"

	"github.com/prometheus/procfs"
)

func TestOnlyTheLatestTimeCountsAsBusy(t *testing.T) {
	earlier := procfs.CPUStat{Idle: 1000}
	for later, want := range map[procfs.CPUStat]bool{
		{Idle: 1000}:                         false, // counters that stand still
		{Idle: 1001, User: 5, System: 4}:     true,
		{Idle: 1003, User: 7}:                false,
		{Idle: 1000, Iowait: 5, User: 5}:     false,
		{Idle: 1001, Steal: 6, SoftIRQ: 3.0}: true,
	} {
		if got := busyBetween(earlier, later); got != want {
			t.Errorf("%+v: busy = %v, want %v", later, got, want)
		}
	}
}
