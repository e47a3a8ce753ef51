package replica

import (
	"math/bits"
	"time"
)

const (
	// crowd is how many commands make an entry's successor worth waiting for.
	crowd = 8
	// beatRounds bounds the beat by the time that the group's entries take to
	// commit, and so bounds what it can add to a command's latency.
	beatRounds = 3
	maxBeat    = 16 * time.Millisecond
	// roundMemory is about how many entries that time is averaged over.
	roundMemory = 32
)

// beat spaces the entries of a crowded group while the processors are busy.
//
// An entry costs syncs, messages and wake-ups, whatever it holds. On a busy
// machine those take time from the commands, which would queue for a processor
// anyway. So a crowded group starts its next entry on a beat: entries are fewer
// and fuller, and those of all groups share their syncs and their frames.
type beat struct {
	busy  func() bool
	round time.Duration
}

// after notes an entry that has just committed, and returns how long its group
// should wait before the next one.
func (b *beat) after(commands, bytes int, took time.Duration, now time.Time) time.Duration {
	b.round += (min(took, maxBeat) - b.round) / roundMemory
	limit := min(beatRounds*b.round, maxBeat) / time.Millisecond
	// Waiting cannot fill a large entry much further, and would cap the group's bytes a second.
	if commands < crowd || bytes > entryBytes/4 || limit == 0 || b.busy == nil || !b.busy() {
		return 0
	}
	// Powers of two on the wall clock make the beats of all groups and nodes fall
	// together. A wrong clock loses only that.
	period := time.Millisecond << (bits.Len64(uint64(limit)) - 1)
	return now.Truncate(period).Add(period).Sub(now)
}
