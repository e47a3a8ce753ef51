package gateway

import (
	"context"
	"maps"
	"slices"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

// readSet is what an optimistic transaction has read from its snapshot. The commit
// locks all of it, and checks that it is unchanged. Without the locks, two such commits
// could each validate before the other has written.
type readSet struct {
	keys   map[string]struct{}
	ranges txn.RangeSet
}

// snapshot returns the time that the transaction reads at, fixing it on first use.
func (t *transaction) snapshot(ctx context.Context) (txn.Timestamp, error) {
	if t.readAt.Load() == 0 {
		at, err := t.gateway.OracleClient.Next(ctx)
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
	answered := keys[:len(reply.Values)]
	for _, key := range answered {
		if t.buffer.needsStored(key) {
			t.reads.keys[string(key)] = struct{}{}
		}
	}
	return reply, t.gateway.reserve(t, keyBytes(answered))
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

// addRange adds the range that a page has covered. The pages of a scan join into one range.
func (s *readSet) addRange(r txn.Range) error {
	s.ranges.Add(r)
	if s.ranges.Len() > txn.MaxRanges {
		return txn.TooLarge.Errorf("the transaction has scanned %d separate ranges, which is the limit; use fewer, wider scans", txn.MaxRanges)
	}
	return nil
}

// checks returns the read set as the operations that validate it at the shards.
func (s *readSet) checks() (checks []txn.Write) {
	if len(s.keys)+s.ranges.Len() == 0 {
		return nil
	}
	for _, key := range slices.Sorted(maps.Keys(s.keys)) {
		checks = append(checks, txn.Write{Op: txn.Unchanged, Key: []byte(key)})
	}
	for r := range s.ranges.All() {
		checks = append(checks, txn.Write{Op: txn.RangeUnchanged, Key: r.Start, End: r.End})
	}
	return checks
}
