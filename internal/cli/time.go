package cli

import (
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/kvd-db/kvd/txn"
)

// Time is a moment as a user wrote it. The zero Time is the present.
type Time struct {
	// Exact is the moment, or zero if it is given by Age.
	Exact txn.Timestamp
	// Age is how long ago it was.
	Age time.Duration
}

// ParseTime reads a timestamp, an RFC 3339 time, or an age such as -5m.
func ParseTime(text string) (Time, error) {
	if n, err := strconv.ParseInt(text, 10, 64); err == nil && n > 0 {
		return Time{Exact: txn.Timestamp(n)}, nil
	}
	if t, err := time.Parse(time.RFC3339Nano, text); err == nil {
		if !t.After(time.Unix(0, 0)) || t.After(time.Unix(0, math.MaxInt64)) {
			return Time{}, txn.Invalid.Errorf("%s is outside the years 1970 to 2262, which timestamps cover", text)
		}
		return Time{Exact: txn.Timestamp(t.UnixNano())}, nil
	}
	if rest, ok := strings.CutPrefix(text, "-"); ok {
		if age, err := time.ParseDuration(rest); err == nil && age >= 0 {
			return Time{Age: age}, nil
		}
	}
	return Time{}, txn.Invalid.Errorf("%.64q is not a time; give a timestamp that commit printed, RFC 3339 (2030-01-02T15:04:05Z), or an age (-5m)", text)
}

// Timestamp returns the moment, given the cluster's time. It is never zero,
// which would mean the present to the cluster.
func (t Time) Timestamp(now txn.Timestamp) txn.Timestamp {
	if t.Exact != 0 {
		return t.Exact
	}
	return max(now.Add(-t.Age), 1)
}
