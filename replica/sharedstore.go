package replica

import (
	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/raft"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// sharedStore is the raftStore that keeps a group in the log engine, where all
// groups share their syncs. Each write is one batch.
type sharedStore struct {
	disk  *disk
	group txn.GroupID
}

func (s *sharedStore) key(kind storage.Kind) []byte { return storage.Key(s.group, kind) }

func (s *sharedStore) entryKey(index Index) []byte {
	return storage.Key(s.group, storage.Entry, storage.Number(index)...)
}

func (s *sharedStore) create(self txn.Member, first stateChange) error {
	return s.disk.write(func(b *pebble.Batch) error {
		if err := b.Set(s.key(storage.Self), codec.Encode(&self), nil); err != nil {
			return err
		}
		return s.addChange(b, first)
	})
}

func (s *sharedStore) load() (state storedState, err error) {
	db := s.disk.engines.Log
	if state.first, state.last, err = s.bounds(); err != nil {
		return state, err
	}
	if state.term, err = storage.ReadNumber[Term](db, s.key(storage.Term)); err != nil {
		return state, err
	}
	vote, err := storage.Read[voteRecord](db, s.key(storage.Vote))
	if err != nil {
		return state, err
	}
	if vote != nil {
		state.vote = *vote
	}
	snapshot, err := storage.Read[snapshotRecord](db, s.key(storage.Snapshot))
	if snapshot != nil {
		state.snapshot = *snapshot
	}
	return state, err
}

func (s *sharedStore) bounds() (first, last Index, err error) {
	span := storage.KindSpan(s.group, storage.Entry)
	err = storage.Iterate(s.disk.engines.Log, span, func(it *pebble.Iterator) error {
		if it.First() {
			first = storage.ParseNumber[Index](it.Key()[len(span.Start):])
		}
		if it.Last() {
			last = storage.ParseNumber[Index](it.Key()[len(span.Start):])
		}
		return nil
	})
	return first, last, err
}

func (s *sharedStore) entry(index Index) (*logRecord, error) {
	return storage.Read[logRecord](s.disk.engines.Log, s.entryKey(index))
}

func (s *sharedStore) append(logs []*raft.Log) (synced func() error, err error) {
	return s.disk.startWrite(func(b *pebble.Batch) error {
		for _, log := range logs {
			record := fromRaft(log)
			if err := b.Set(s.entryKey(record.Index), codec.Encode(&record), nil); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *sharedStore) deleteEntries(from, through Index) error {
	return s.disk.write(func(b *pebble.Batch) error { return b.DeleteRange(s.entryKey(from), s.entryKey(through+1), nil) })
}

func (s *sharedStore) save(change stateChange) error {
	return s.disk.write(func(b *pebble.Batch) error { return s.addChange(b, change) })
}

func (s *sharedStore) addChange(b *pebble.Batch, change stateChange) error {
	if change.dropEntries {
		span := storage.KindSpan(s.group, storage.Entry)
		if err := b.DeleteRange(span.Start, span.End, nil); err != nil {
			return err
		}
	}
	if change.term != 0 {
		if err := b.Set(s.key(storage.Term), storage.Number(change.term), nil); err != nil {
			return err
		}
	}
	if change.vote != nil {
		if err := b.Set(s.key(storage.Vote), codec.Encode(change.vote), nil); err != nil {
			return err
		}
	}
	if change.snapshot != nil {
		return b.Set(s.key(storage.Snapshot), codec.Encode(change.snapshot), nil)
	}
	return nil
}

func (s *sharedStore) erase() error {
	span := storage.GroupSpan(s.group)
	return s.disk.write(func(b *pebble.Batch) error { return b.DeleteRange(span.Start, span.End, nil) })
}

func (s *sharedStore) tick() (stalled bool) { return false }
