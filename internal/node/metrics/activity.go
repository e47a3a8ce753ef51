package metrics

import (
	"time"

	"github.com/kvd-db/kvd/txn"
)

//go:generate msgp -file activity.go -o codec_generated.go -io=false -tests=false

// Activity is what a node's gateway has done since it started. Rates come from
// the difference between two of them.
type Activity struct {
	Uptime  time.Duration `msg:"u"`
	Commits uint64        `msg:"c"`
	Aborts  uint64        `msg:"a"`
	// Latency counts the commits that took at most each of LatencyBounds, and then all of them.
	Latency []uint64 `msg:"l"`
	// Recent holds the latest traces, oldest first.
	Recent []Trace `msg:"r"`
}

// Trace is the course of one commit.
type Trace struct {
	// Ended is the node's uptime when the commit ended.
	Ended time.Duration `msg:"e"`
	Took  time.Duration `msg:"t"`
	// Result is "committed", "prepared", "unknown", or the cause of an abort.
	Result string     `msg:"r"`
	Spans  []txn.Span `msg:"s"`
}
