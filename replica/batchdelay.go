package replica

import (
	"math/bits"
	"time"
)

const (
	// minDelayedCommands is how many commands an entry must hold for the next
	// entry to be worth delaying.
	minDelayedCommands = 8
	// maxDelayCommits bounds the delay by the time that the group's entries take
	// to commit, and so bounds what it can add to a command's latency.
	maxDelayCommits = 3
	maxBatchDelay   = 16 * time.Millisecond
	// averagedEntries is about how many entries the commit time is averaged over.
	averagedEntries = 32
)

// batchDelay spaces the entries of a loaded group while the processors are busy.
//
// An entry costs syncs, messages and wake-ups, whatever it holds. On a busy
// machine those take time from the commands, which would queue for a processor
// anyway. So a loaded group starts its next entry at a multiple of a short period.
// Entries are then fewer and fuller, and those of all groups share their syncs and
// their frames.
type batchDelay struct {
	busy       func() bool
	commitTime time.Duration // a moving average
}

// periodAfter notes an entry that has just committed. It returns the period at
// whose next multiple the group should start another, or zero for no delay.
func (d *batchDelay) periodAfter(commands, bytes int, took time.Duration) time.Duration {
	d.commitTime += (min(took, maxBatchDelay) - d.commitTime) / averagedEntries
	limit := min(maxDelayCommits*d.commitTime, maxBatchDelay) / time.Millisecond
	// Waiting cannot fill a large entry much further, and would cap the group's bytes a second.
	canFill := commands >= minDelayedCommands && bytes <= entryBytes/4
	if !canFill || limit == 0 || d.busy == nil || !d.busy() {
		return 0
	}
	// Periods are powers of two, so that the multiples of different groups coincide.
	return time.Millisecond << (bits.Len64(uint64(limit)) - 1)
}
