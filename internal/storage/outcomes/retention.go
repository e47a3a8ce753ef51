package outcomes

import (
	"context"
	"time"

	"github.com/kvd-db/kvd/txn"
)

// Retention says what the cluster may forget at one moment.
type Retention struct {
	Floor Advance
	// Horizon is the time below which no snapshot needs versions.
	Horizon txn.Timestamp
}

// Policy is how a group's leader learns what to forget.
type Policy struct {
	// Period is how often the leader should ask.
	Period time.Duration
	// Current derives its answer from a fresh timestamp, never from a clock.
	Current func(context.Context) (Retention, error)
}
