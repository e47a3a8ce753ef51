package mvcc

import (
	"bytes"
	"context"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// maxMilestones bounds the candidates that Middle keeps.
const maxMilestones = 256

// Middle returns a key with about half of the range's bytes before it, or nil
// if the range has fewer than two keys. It reads the range once.
func Middle(ctx context.Context, r pebble.Reader, keys txn.Range) ([]byte, error) {
	type milestone struct {
		key    []byte
		before int
	}
	var milestones []milestone
	var previous []byte
	total, next, step := 0, 1, 1
	err := storage.Walk(r, Span(keys), func(key, value []byte) error {
		if prefix, _ := splitVersion(key); !bytes.Equal(prefix, previous) {
			if previous = append(previous[:0], prefix...); total >= next {
				milestones, next = append(milestones, milestone{userKey(prefix), total}), total+step
			}
		}
		if len(milestones) == maxMilestones {
			for i := range maxMilestones / 2 {
				milestones[i] = milestones[2*i+1]
			}
			milestones, step = milestones[:maxMilestones/2], total/(maxMilestones/2)
		}
		total += len(key) + len(value)
		return ctx.Err()
	})
	var best milestone
	distance := func(m milestone) int { return max(2*m.before-total, total-2*m.before) }
	for _, m := range milestones {
		if distance(m) < distance(best) {
			best = m
		}
	}
	return best.key, err
}
