package replica

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestNodesThatStartApartWaitForTheSameMoments(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, period := range []time.Duration{time.Millisecond, maxBatchDelay, restPeriod, heartbeatPeriod} {
			time.Sleep(61*time.Second + 1234*time.Microsecond)
			start := time.Now()
			newPeriodClock(start).awaitNext(t.Context(), period)
			if want := start.Truncate(period).Add(period); !time.Now().Equal(want) {
				t.Errorf("a wait for %v ended at %v, want %v", period, time.Now(), want)
			}
		}
	})
}

func TestPeriodsAreCountedOnTheMonotonicClock(t *testing.T) {
	origin := newPeriodClock(time.Now()).origin
	if origin == origin.Round(0) { //nolint:staticcheck // Round(0) strips the monotonic reading, which Equal ignores.
		t.Fatal("the origin has no monotonic reading")
	}
}
