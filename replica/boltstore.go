package replica

import (
	"fmt"
	"math"
	"sync"

	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/raft"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

// boltStore is the raftStore that keeps a group in a Bolt file of its own. The file's
// checksums and its other protections are in package storage: see boltfile.go there.
//
// raft-boltdb cannot change two keys, or a key and the log, in one transaction. So
// the term, the vote and the snapshot are one boltState, and a change that also drops
// the entries takes three steps:
//
//  1. The new state is stored, with Dropping set. The change has now happened.
//  2. The entries are deleted.
//  3. Dropping is cleared.
//
// After a crash, load repeats steps 2 and 3. Deleting first would not be safe: until
// the snapshot is recorded, the entries keep this replica from voting for a candidate
// that lacks some of them.
type boltStore struct {
	disk  *disk
	group txn.GroupID
	file  *storage.BoltFile // set by create or by the first load

	writes writeCounter

	mu    sync.Mutex // held through a change of state
	state boltState
}

func (s boltState) after(change stateChange) boltState {
	if change.term != 0 {
		s.Term = change.term
	}
	if change.vote != nil {
		s.Vote = *change.vote
	}
	if change.snapshot != nil {
		s.Snapshot = *change.snapshot
	}
	s.Dropping = change.dropEntries
	return s
}

func (s *boltStore) create(self txn.Member, first stateChange) error {
	s.state = boltState{}.after(first)
	addSelf := func(b *pebble.Batch) error {
		return b.Set(storage.Key(s.group, storage.Self), codec.Encode(&self), nil)
	}
	return s.track(func() (err error) {
		s.file, err = s.disk.engines.CreateBoltFile(s.group, codec.Encode(&s.state), addSelf)
		return err
	})
}

func (s *boltStore) load() (_ storedState, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.file == nil {
		if s.file, err = s.disk.engines.BoltFile(s.group); err != nil {
			return storedState{}, err
		}
	}
	record, err := s.file.State()
	if err != nil {
		return storedState{}, err
	}
	state, err := codec.Decode[boltState](record)
	if err != nil {
		return storedState{}, fmt.Errorf("the record of its term and vote is unreadable: %w", err)
	}
	s.state = *state
	if err := s.finishDroppingLocked(); err != nil {
		return storedState{}, err
	}
	first, last, err := s.file.Bounds()
	return storedState{first: Index(first), last: Index(last), term: state.Term, vote: state.Vote, snapshot: state.Snapshot}, err
}

func (s *boltStore) entry(index Index) (*logRecord, error) {
	encoded, err := s.file.Entry(uint64(index))
	if encoded == nil {
		return nil, err
	}
	record, err := codec.Decode[logRecord](encoded)
	if err != nil {
		return nil, fmt.Errorf("it is unreadable: %w", err)
	}
	return record, nil
}

// append leaves no sync to wait for, because Bolt syncs before it returns. A leader's
// write and those of its followers are therefore in series.
func (s *boltStore) append(logs []*raft.Log) (synced func() error, err error) {
	records := make([][]byte, len(logs))
	for i, log := range logs {
		record := fromRaft(log)
		records[i] = codec.Encode(&record)
	}
	err = s.track(func() error { return s.file.Append(logs[0].Index, records) })
	return func() error { return nil }, err
}

func (s *boltStore) deleteEntries(from, through Index) error {
	return s.track(func() error { return s.file.Delete(uint64(from), uint64(through)) })
}

func (s *boltStore) save(change stateChange) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.setStateLocked(s.state.after(change)); err != nil {
		return err
	}
	return s.finishDroppingLocked()
}

func (s *boltStore) finishDroppingLocked() error {
	if !s.state.Dropping {
		return nil
	}
	if err := s.deleteEntries(0, math.MaxUint64); err != nil {
		return err
	}
	dropped := s.state
	dropped.Dropping = false
	return s.setStateLocked(dropped)
}

func (s *boltStore) setStateLocked(state boltState) error {
	err := s.track(func() error { return s.file.SetState(codec.Encode(&state)) })
	if err == nil {
		s.state = state
	}
	return err
}

func (s *boltStore) erase() error {
	return s.track(func() error { return s.disk.engines.RemoveBoltFile(s.group) })
}

// track counts a write both for the group's file and for the whole disk.
func (s *boltStore) track(write func() error) error {
	return s.disk.track(func() error { return s.writes.track(write) })
}

func (s *boltStore) tick() (stalled bool) { return s.writes.tick() }
