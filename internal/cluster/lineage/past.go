package lineage

import (
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// keptRuns bounds the past. A peer that remembers an earlier run is believed.
const keptRuns = 4096

// past is the runs of this node's directory, which the log engine holds.
type past struct {
	engines *storage.Engines
	// starts holds the position at which each run began, oldest first.
	starts []position
}

func runKey(number uint64) []byte { return storage.Key(0, storage.Run, storage.Number(number)...) }

// beginRun reads the past, and durably adds a run to it.
func beginRun(engines *storage.Engines) (*past, error) {
	p := &past{engines: engines}
	err := storage.ReadAll(engines.Log, storage.KindSpan(0, storage.Run), func(start *position) error {
		p.starts = append(p.starts, *start)
		return nil
	})
	if err != nil {
		return nil, err
	}
	start := position{Run: txn.RunID(rand.Uint64() | 1), Number: 1, Mark: engines.Marked()}
	if len(p.starts) > 0 {
		start.Number += p.starts[len(p.starts)-1].Number
	}
	if len(p.starts) >= keptRuns {
		if err := engines.Log.Delete(runKey(p.starts[0].Number), pebble.NoSync); err != nil {
			return nil, err
		}
		p.starts = p.starts[1:]
	}
	p.starts = append(p.starts, start)
	if err := engines.Log.Set(runKey(start.Number), codec.Encode(&start), pebble.Sync); err != nil {
		return nil, err
	}
	return p, engines.Err()
}

// now returns the latest position, which is durable.
func (p *past) now() position {
	now := p.starts[len(p.starts)-1]
	now.Mark = p.engines.Marked()
	return now
}

var errOtherRun = errors.New("a run that this directory knows nothing of")

// check fails if a position that a peer remembers is not in this directory's past.
func (p *past) check(seen position) error {
	oldest := p.starts[0].Number
	if seen.Number < oldest {
		return nil
	}
	i := seen.Number - oldest
	if i >= uint64(len(p.starts)) || p.starts[i].Run != seen.Run {
		return errOtherRun
	}
	reached := p.now().Mark
	if i+1 < uint64(len(p.starts)) {
		reached = p.starts[i+1].Mark
	}
	if seen.Mark > reached {
		return fmt.Errorf("mark %d, in a run that this directory ends at mark %d", seen.Mark, reached)
	}
	return nil
}
