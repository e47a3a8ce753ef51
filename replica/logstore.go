package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/raft"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/txn"
)

const (
	// The newest entries stay in memory, for followers and for applying.
	tailEntries = 128
	tailBytes   = 2 << 20
	// keptSnapshots bounds how far a slow follower can hold back the cut.
	keptSnapshots = 32
)

// store is one group's part of the log engine: raft's LogStore, StableStore
// and SnapshotStore.
type store struct {
	disk  *disk
	group txn.GroupID
	// halt reports a failed read or write, and does not return. Raft would
	// panic on the error, taking the whole process with it.
	halt func(error)
	// needed returns the lowest index that a live follower still has to get.
	needed func() Index
	// leadsOthers reports whether no entry can commit without a follower.
	leadsOthers func() bool
	// background waits for a sync elsewhere, and closes done if it succeeds.
	background func(synced func() error, done chan<- struct{})
	syncing    atomic.Pointer[chan struct{}] // done, of the latest such sync

	term    atomic.Uint64
	appends atomic.Uint64 // calls of StoreLogs that have begun
	// membersIndex is that of the last configuration stored since the start.
	membersIndex atomic.Uint64

	// reading is held to read an entry from the engine. Raft does not wait for
	// its metrics goroutine, which could otherwise read a closed engine.
	reading sync.RWMutex
	closed  bool

	mu          sync.Mutex
	first, last Index // both zero if the log is empty
	tail        []*raft.Log
	tailSize    int
	vote        voteRecord
	voteTerm    Term // the first half of a vote, not yet stored
	snapshot    snapshotRecord
	cuts        []Index // the indexes of recent snapshots, oldest first
}

func (s *store) entryKey(index Index) []byte {
	return storage.Key(s.group, storage.Entry, storage.Number(index)...)
}

// load reads the store's bounds and records from the engine.
func (s *store) load() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	db := s.disk.db
	s.first, s.last, s.tail, s.tailSize = 0, 0, nil, 0
	span := storage.KindSpan(s.group, storage.Entry)
	boundsErr := storage.Iterate(db, span, func(it *pebble.Iterator) error {
		if it.First() {
			s.first = storage.ParseNumber[Index](it.Key()[len(span.Start):])
		}
		if it.Last() {
			s.last = storage.ParseNumber[Index](it.Key()[len(span.Start):])
		}
		return nil
	})
	term, termErr := storage.ReadNumber[uint64](db, storage.Key(s.group, storage.Term))
	s.term.Store(term)
	vote, voteErr := storage.Read[voteRecord](db, storage.Key(s.group, storage.Vote))
	if vote != nil {
		s.vote = *vote
	}
	snapshot, snapshotErr := storage.Read[snapshotRecord](db, storage.Key(s.group, storage.Snapshot))
	if snapshot != nil {
		s.snapshot, snapshotErr = *snapshot, checkMembers(snapshot.Members)
	}
	s.cuts = []Index{s.snapshot.Index}
	return errors.Join(boundsErr, termErr, voteErr, snapshotErr)
}

func (s *store) mustWrite(fill func(*pebble.Batch) error) {
	if err := s.disk.write(fill); err != nil {
		s.halt(fmt.Errorf("writing the Raft log: %w", err))
	}
}

func (s *store) bounds() (first, last Index) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.first, s.last
}

func (s *store) FirstIndex() (uint64, error) {
	first, _ := s.bounds()
	return uint64(first), nil
}

func (s *store) LastIndex() (uint64, error) {
	_, last := s.bounds()
	return uint64(last), nil
}

func (s *store) GetLog(index uint64, log *raft.Log) error {
	found, err := s.read(Index(index), log)
	if err != nil {
		s.halt(fmt.Errorf("reading entry %d of the Raft log: %w", index, err))
	}
	if !found {
		return raft.ErrLogNotFound // bare, because raft compares with ==
	}
	return nil
}

func (s *store) read(index Index, log *raft.Log) (found bool, err error) {
	s.mu.Lock()
	inLog := index >= s.first && index <= s.last
	if back := int(s.last - index); inLog && back < len(s.tail) {
		*log = *s.tail[len(s.tail)-1-back]
		s.mu.Unlock()
		return true, nil
	}
	s.mu.Unlock()
	if !inLog {
		return false, nil
	}
	s.reading.RLock()
	defer s.reading.RUnlock()
	if s.closed {
		return false, nil
	}
	record, err := storage.Read[logRecord](s.disk.db, s.entryKey(index))
	if record == nil && err == nil {
		record, err = s.reread(index)
	}
	if record == nil {
		return false, err
	}
	*log = *record.toRaft()
	return true, record.check(index)
}

// reread tells an entry that was just deleted from a hole, on which raft would
// panic. While mu is held, every entry within the bounds is in the engine.
func (s *store) reread(index Index) (*logRecord, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if index <= s.snapshot.Index || index < s.first || index > s.last {
		return nil, nil
	}
	record, err := storage.Read[logRecord](s.disk.db, s.entryKey(index))
	if record == nil && err == nil {
		err = errors.New("it is missing")
	}
	return record, err
}

// close makes every later read find nothing. Raft has stopped by then.
func (s *store) close() {
	s.reading.Lock()
	defer s.reading.Unlock()
	s.closed = true
}

// check refuses a record that is out of place, or that raft would panic on.
func (r logRecord) check(index Index) error {
	switch kind := raft.LogType(r.Type); {
	case r.Index != index:
		return fmt.Errorf("it calls itself entry %d", r.Index)
	case kind == raft.LogConfiguration:
		return checkMembers(r.Data)
	case kind != raft.LogCommand && kind != raft.LogNoop:
		return fmt.Errorf("it has the unknown type %d; %w", r.Type, storage.ErrNewerFormat)
	}
	return nil
}

// checkMembers tries raft's decoder, which reports bad input only by a panic.
func checkMembers(encoded []byte) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("its list of members is unreadable: %v", cause)
		}
	}()
	raft.DecodeConfiguration(encoded)
	return nil
}

func (r logRecord) toRaft() *raft.Log {
	return &raft.Log{Index: uint64(r.Index), Term: uint64(r.Term), Type: raft.LogType(r.Type), Data: r.Data}
}

func fromRaft(log *raft.Log) logRecord {
	return logRecord{Index: Index(log.Index), Term: Term(log.Term), Type: uint8(log.Type), Data: log.Data}
}

// write stores entries. Raft sends them to followers only after this returns, so
// waiting for the sync here would put two syncs in series. A leader with other
// voters therefore returns at once. Raft then counts it as having the entries,
// and awaitSync makes that true before it can matter:
//
//  1. A follower's success reaches raft only after it, and without a follower
//     there is no majority.
//  2. No reply leaves this replica before it, in case it has stepped down.
//
// A change of members may leave the leader alone, so that waits here.
func (s *store) write(logs []*raft.Log, fill func(*pebble.Batch) error) {
	if slices.ContainsFunc(logs, func(log *raft.Log) bool { return log.Type == raft.LogConfiguration }) || s.leadsOthers == nil || !s.leadsOthers() {
		s.mustWrite(fill)
		return
	}
	synced, err := s.disk.begin(fill)
	if err != nil {
		s.halt(fmt.Errorf("writing the Raft log: %w", err))
	}
	done := make(chan struct{})
	s.syncing.Store(&done)
	s.background(synced, done)
}

// awaitSync returns once every entry stored so far is durable.
func (s *store) awaitSync(ctx context.Context) error {
	if done := s.syncing.Load(); done != nil {
		select {
		case <-*done:
		case <-ctx.Done():
			return txn.NoReply.Errorf("the replica is stopping")
		}
	}
	return nil
}

func (s *store) StoreLog(log *raft.Log) error { return s.StoreLogs([]*raft.Log{log}) }

func (s *store) StoreLogs(logs []*raft.Log) error {
	s.appends.Add(1)
	s.write(logs, func(b *pebble.Batch) error {
		for _, log := range logs {
			if log.Type == raft.LogConfiguration {
				s.membersIndex.Store(log.Index)
			}
			record := fromRaft(log)
			if err := b.Set(s.entryKey(record.Index), codec.Encode(&record), nil); err != nil {
				return err
			}
		}
		return nil
	})
	s.mu.Lock()
	defer s.mu.Unlock()
	s.assertAppend(Index(logs[0].Index))
	if s.first == 0 {
		s.first = Index(logs[0].Index)
	}
	if Index(logs[0].Index) != s.last+1 {
		s.tail, s.tailSize = nil, 0
	}
	for _, log := range logs {
		s.last, s.tail, s.tailSize = Index(log.Index), append(s.tail, log), s.tailSize+len(log.Data)
	}
	for len(s.tail) > tailEntries || s.tailSize > tailBytes && len(s.tail) > 1 {
		s.tailSize -= len(s.tail[0].Data)
		s.tail[0], s.tail = nil, s.tail[1:]
	}
	return nil
}

// DeleteRange drops a suffix that conflicts with the leader's log, or cuts the
// prefix that a snapshot covers. It cuts less than raft asks, because entries
// are cheaper to send than data: a follower that falls behind by one snapshot
// needs no other, and neither does one whose snapshot takes long to arrive.
func (s *store) DeleteRange(low, high uint64) error {
	from, through, needed := Index(low), Index(high), s.needed()
	s.mu.Lock()
	cut := through <= s.snapshot.Index
	if cut {
		previous := s.cuts[max(len(s.cuts)-2, 0)]
		through = min(through, previous, needed-1)
		if len(s.cuts) == keptSnapshots {
			through = max(through, s.cuts[0])
		}
		if through < from || through >= s.last {
			s.mu.Unlock()
			return nil
		}
		s.first = through + 1
	} else if s.last, s.tail, s.tailSize = from-1, nil, 0; s.last < s.first {
		s.first, s.last = 0, 0
	}
	s.mu.Unlock()
	remove := func(b *pebble.Batch) error { return b.DeleteRange(s.entryKey(from), s.entryKey(through+1), nil) }
	if cut {
		return s.disk.write(remove) // a failed cut loses nothing
	}
	s.mustWrite(remove)
	return nil
}
