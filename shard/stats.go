package shard

import (
	"bytes"
	"context"
	"slices"

	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/storage/mvcc"
	"github.com/kvd-db/kvd/internal/storage/outcomes"
	"github.com/kvd-db/kvd/txn"
)

const (
	// One key in sampleEvery is kept, up to the latest keptSamples.
	sampleEvery = 16
	keptSamples = 128
)

// traffic counts and samples the keys that a Lead has served. It needs the leader's mu.
type traffic struct {
	count   uint64
	samples [][]byte
}

func (t *traffic) note(key []byte) {
	t.count++
	if t.count%sampleEvery != 0 {
		return
	}
	if len(t.samples) < keptSamples {
		t.samples = append(t.samples, key)
	} else {
		t.samples[t.count/sampleEvery%keptSamples] = key
	}
}

// median returns a key that divides the traffic about evenly, or nil if a single
// key has so much of it that none does.
func (t *traffic) median() []byte {
	keys := slices.SortedFunc(slices.Values(t.samples), bytes.Compare)
	for i := len(keys) / 2; i > 0 && i <= 3*len(keys)/4; i++ {
		if !bytes.Equal(keys[i-1], keys[i]) {
			return keys[i]
		}
	}
	return nil
}

// Stats describes a shard that this node leads.
func (s *Service) Stats(group txn.GroupID) (stats Stats) {
	l, err := s.leaders.Get(group)
	if err != nil {
		return stats
	}
	// A failed read makes a shard look small or unspent, until the next call.
	if l.shape.Retired {
		floor, _ := storage.Read[outcomes.Floor](s.config.DB, storage.Key(group, storage.Floor))
		if floor != nil && floor.Current > l.shape.Latest {
			stats.Spent = l.shape.Latest + 1
		}
		return stats
	}
	span := mvcc.Span(l.shape.Keys)
	stats.Bytes, _ = s.config.DB.EstimateDiskUsage(span.Start, span.End)
	l.mu.Lock()
	defer l.mu.Unlock()
	stats.Keys = l.traffic.count
	return stats
}

func (l *leader) middle(ctx context.Context, req *MiddleRequest) (reply *MiddleReply, err error) {
	reply = &MiddleReply{}
	if !req.ByLoad {
		reply.Key, err = mvcc.Middle(ctx, l.machine.db, l.shape.Keys)
		return reply, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	reply.Key = l.traffic.median()
	return reply, nil
}
