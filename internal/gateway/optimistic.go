package gateway

import (
	"bytes"
	"context"
	"maps"
	"slices"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// readSet is what an optimistic transaction has read from its snapshot. At the
// commit it is locked as if it had been read just then, and found unchanged.
// Validating without the locks would let two such commits pass each other.
type readSet struct {
	keys   map[string]struct{}
	ranges []txn.Range
}

// snapshot returns the time that the transaction reads at, fixing it on first use.
func (t *transaction) snapshot(ctx context.Context) (txn.Timestamp, error) {
	if t.readAt.Load() == 0 {
		at, err := t.gateway.Stamper.Next(ctx)
		if err != nil {
			return 0, err
		}
		t.readAt.Store(int64(at))
	}
	return txn.Timestamp(t.readAt.Load()), nil
}

func (t *transaction) getOptimistically(ctx context.Context, keys [][]byte) (*wire.GetReply, error) {
	at, err := t.snapshot(ctx)
	if err != nil {
		return nil, err
	}
	reply, err := t.gateway.getAt(ctx, wire.Source{At: at}, keys, &t.buffer.contents)
	if err != nil {
		return nil, err
	}
	if t.reads.keys == nil {
		t.reads.keys = make(map[string]struct{})
	}
	for _, key := range keys[:len(reply.Values)] {
		if _, stored := t.buffer.of(key); stored {
			t.reads.keys[string(key)] = struct{}{}
		}
	}
	return reply, t.gateway.reserve(t, keyBytes(keys[:len(reply.Values)]))
}

func (t *transaction) scanOptimistically(ctx context.Context, q txn.Query) (txn.Page, error) {
	at, err := t.snapshot(ctx)
	if err != nil {
		return txn.Page{}, err
	}
	reply, err := t.gateway.scanUnlocked(ctx, wire.Source{At: at}, q)
	if err != nil {
		return txn.Page{}, err
	}
	return reply.Page, t.reads.addRange(reply.Page.Covered)
}

// addRange joins the pages of a scan into one range.
func (s *readSet) addRange(r txn.Range) error {
	for i := range slices.Backward(s.ranges) {
		switch known := &s.ranges[i]; {
		case known.Covers(r):
		case len(known.End) > 0 && bytes.Equal(known.End, r.Start):
			known.End = r.End
		case len(r.End) > 0 && bytes.Equal(r.End, known.Start):
			known.Start = r.Start
		default:
			continue
		}
		return nil
	}
	if len(s.ranges) >= txn.MaxRanges {
		return txn.TooLarge.Errorf("the transaction has scanned %d separate ranges, which is the limit; use fewer, wider scans", txn.MaxRanges)
	}
	s.ranges = append(s.ranges, r)
	return nil
}

// checks returns the read set as writes.
func (s *readSet) checks() (checks []txn.Write) {
	if len(s.keys)+len(s.ranges) == 0 {
		return nil
	}
	for _, key := range slices.Sorted(maps.Keys(s.keys)) {
		checks = append(checks, txn.Write{Op: txn.Unchanged, Key: []byte(key)})
	}
	for _, r := range s.ranges {
		checks = append(checks, txn.Write{Op: txn.RangeUnchanged, Key: r.Start, End: r.End})
	}
	return checks
}
