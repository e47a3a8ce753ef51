package mvcc

import (
	"bytes"
	"context"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// maxCandidates bounds the candidates that Middle keeps.
const maxCandidates = 256

// Middle returns a key with about half of the range's bytes before it, or nil
// if the range has fewer than two keys. It reads the range once.
func Middle(ctx context.Context, r pebble.Reader, keys txn.Range) ([]byte, error) {
	type candidate struct {
		key    []byte
		before int // the bytes of the range that come before key
	}
	var candidates []candidate
	var previous []byte
	total, next, step := 0, 1, 1
	err := storage.Walk(r, Span(keys), func(key, value []byte) error {
		if prefix, _ := splitVersion(key); !bytes.Equal(prefix, previous) {
			previous = append(previous[:0], prefix...)
			if total >= next {
				candidates = append(candidates, candidate{userKey(prefix), total})
				next = total + step
			}
		}
		if len(candidates) == maxCandidates {
			// Keep every second candidate, and space the later ones as widely.
			for i := range maxCandidates / 2 {
				candidates[i] = candidates[2*i+1]
			}
			candidates = candidates[:maxCandidates/2]
			step = total / (maxCandidates / 2)
		}
		total += len(key) + len(value)
		return ctx.Err()
	})
	var best candidate
	distance := func(c candidate) int { return max(2*c.before-total, total-2*c.before) }
	for _, c := range candidates {
		if distance(c) < distance(best) {
			best = c
		}
	}
	return best.key, err
}
