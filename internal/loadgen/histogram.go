package loadgen

import (
	"math"
	"sync/atomic"
	"time"
)

// bucketGrowth is the histogram's precision: each bucket is 1% wider than the last.
const bucketGrowth = 1.01

// histogram counts latencies from a nanosecond to several hours.
type histogram struct {
	buckets [3200]atomic.Int64
	total   atomic.Int64
}

func (h *histogram) add(d time.Duration) {
	bucket := int(math.Log(float64(max(d, 1))) / math.Log(bucketGrowth))
	h.buckets[min(bucket, len(h.buckets)-1)].Add(1)
	h.total.Add(int64(d))
}

func (h *histogram) result(elapsed time.Duration) Result {
	r := Result{Elapsed: elapsed}
	for i := range h.buckets {
		r.Operations += h.buckets[i].Load()
	}
	if r.Operations > 0 {
		r.Mean = time.Duration(h.total.Load() / r.Operations)
		r.P50, r.P99 = h.quantile(0.5, r.Operations), h.quantile(0.99, r.Operations)
	}
	return r
}

func (h *histogram) quantile(q float64, count int64) time.Duration {
	bucket := 0
	seen := h.buckets[0].Load()
	for float64(seen) < q*float64(count) {
		bucket++
		seen += h.buckets[bucket].Load()
	}
	return time.Duration(math.Pow(bucketGrowth, float64(bucket)+0.5))
}
