package report

import (
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/kvd-db/kvd/test/jepsen/history"
)

// sample is what a chart needs of an operation that has ended.
type sample struct {
	end, latency time.Duration
	outcome      history.Outcome
}

func samples(ops []history.Op) (ended []sample) {
	for i := range ops {
		if op := &ops[i]; op.Completed != history.Never {
			ended = append(ended, sample{op.End, op.End - op.Start, op.Outcome})
		}
	}
	return ended
}

// bucket holds the operations that ended in one slice of time.
type bucket struct {
	outcomes  [3]int          // by history.Outcome
	latencies []time.Duration // sorted
}

// buckets cuts the time from one moment to another into n equal slices.
func buckets(all []sample, from, to time.Duration, n int) []bucket {
	cut := make([]bucket, n)
	for _, s := range all {
		if s.end >= from && s.end <= to {
			b := &cut[min(n-1, int((s.end-from)*time.Duration(n)/(to-from)))]
			b.outcomes[s.outcome]++
			b.latencies = append(b.latencies, s.latency)
		}
	}
	for _, b := range cut {
		slices.Sort(b.latencies)
	}
	return cut
}

// quantile returns the latency of nearest rank in seconds, or NaN if there is none.
func (b bucket) quantile(q float64) float64 {
	if len(b.latencies) == 0 {
		return math.NaN()
	}
	return b.latencies[int(math.Ceil(q*float64(len(b.latencies))))-1].Seconds()
}

// roundUp returns the least of 1, 2, 5, 10, 20 and so on that reaches x.
func roundUp(x float64) float64 {
	for power := 1.0; ; power *= 10 {
		for _, digit := range []float64{1, 2, 5} {
			if digit*power >= x {
				return digit * power
			}
		}
	}
}

// tickSpacing returns a round duration that cuts length into at most 12 parts.
func tickSpacing(length time.Duration) time.Duration {
	unit := time.Millisecond
	if length > 4*time.Minute {
		unit = time.Minute
	}
	return unit * time.Duration(roundUp(float64(length)/float64(unit)/12))
}

// clock writes a time since the start of the run, as 1.5s or 12:05.
func clock(d time.Duration) string {
	d = d.Round(time.Millisecond)
	seconds := strconv.FormatFloat(float64((d%time.Minute).Milliseconds())/1000, 'f', -1, 64)
	if d < time.Minute {
		return seconds + "s"
	}
	if d%time.Minute < 10*time.Second {
		seconds = "0" + seconds
	}
	return strconv.Itoa(int(d/time.Minute)) + ":" + seconds
}
