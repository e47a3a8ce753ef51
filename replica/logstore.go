package replica

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/kvd-db/kvd/txn"
)

// Raft takes an entry for durable as soon as StoreLogs returns. Here that is true
// at once, with one exception.
//
// A leader sends entries to its followers only after StoreLogs returns, so waiting for
// the sync there would put two syncs in series. A leader with other voters therefore
// returns early, and its sync runs beside theirs:
//
//	StoreLogs ─┬─► the leader syncs ───────────────┬─► awaitSync ─► raft counts both
//	           └─► a follower syncs, and answers ──┘
//
// Raft then counts the leader as having entries that a power cut could still take.
// Nothing comes of that before the sync has ended, because:
//
//  1. Without a follower there is no majority, and a follower's success reaches raft
//     only after awaitSync (instance.sendAppend, in transport.go).
//  2. The leader may have stepped down meanwhile, but every reply of raft's leaves
//     this replica only after awaitSync (deliver, in inbox.go).
//  3. A change of members may leave the leader as the only voter, so a write that
//     holds one never returns early (StoreLogs).
//  4. Syncs end in the order of their writes, so awaitSync need wait only for the
//     latest (raftStore.append). A sync that fails stops the replica, and is never
//     reported as done (syncInBackground).
//
// Only a sharedStore gains by this. A boltStore has synced by the time that it returns.
//
// Raft also must not be handed an error of the disk, since it would panic and take
// the whole process with it. A failed read or write halts the replica instead.

const (
	// The newest entries stay in memory, for followers and for applying.
	tailEntries = 128
	tailBytes   = 2 << 20
	// keptSnapshots bounds how far a slow follower can hold back the cut.
	keptSnapshots = 32
)

// store is raft's LogStore for one group, on top of a raftStore. It is also raft's
// StableStore (stable.go) and SnapshotStore (snapshotstore.go).
type store struct {
	durable raftStore
	group   txn.GroupID
	owner   storeOwner

	// latestSync is closed when the latest sync in the background has succeeded.
	latestSync atomic.Pointer[chan struct{}]

	term atomic.Uint64
	// membersIndex is the index of the last configuration stored since the start.
	membersIndex atomic.Uint64

	// reading is held to read an entry from the disk. Raft does not wait for
	// its metrics goroutine, which could otherwise read a closed engine.
	reading sync.RWMutex
	closed  bool

	mu          sync.Mutex
	first, last Index // both zero if the log is empty
	tail        logTail
	vote        voteRecord
	voteTerm    Term // the first half of a vote, not yet stored
	snapshot    snapshotRecord
	cuts        []Index // the indexes of recent snapshots, oldest first
}

// storeOwner is what a store needs from its Replica.
type storeOwner interface {
	// fail stops the replica for good. halt also ends the calling goroutine.
	fail(error)
	halt(error)
	// leadsOthers reports whether the replica leads, and needs a follower to commit.
	leadsOthers() bool
	// neededIndex returns the index up to which every live follower has the log.
	neededIndex() Index
	// spawn runs fn in the background, unless the node is stopping.
	spawn(fn func()) (started bool)
}

// load reads the store's bounds and records from the disk.
func (s *store) load() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	state, err := s.durable.load()
	if err != nil {
		return err
	}
	s.first, s.last = state.first, state.last
	s.tail = logTail{}
	s.term.Store(uint64(state.term))
	s.vote = state.vote
	s.snapshot = state.snapshot
	s.cuts = []Index{s.snapshot.Index}
	if s.snapshot.Index == 0 {
		return nil
	}
	return checkMembers(s.snapshot.Members)
}

// close makes every later read of the disk find nothing. Raft has stopped by then.
func (s *store) close() {
	s.reading.Lock()
	defer s.reading.Unlock()
	s.closed = true
}

func (s *store) StoreLog(log *raft.Log) error { return s.StoreLogs([]*raft.Log{log}) }

func (s *store) StoreLogs(logs []*raft.Log) error {
	changesMembers := false
	for _, log := range logs {
		if log.Type == raft.LogConfiguration {
			changesMembers = true
			s.membersIndex.Store(log.Index)
		}
	}
	returnsEarly := !changesMembers && s.owner.leadsOthers()

	synced, err := s.durable.append(logs)
	s.haltIfUnwritten(err)
	if returnsEarly {
		s.syncInBackground(synced)
	} else {
		s.haltIfUnwritten(synced())
	}
	s.noteAppended(logs)
	return nil
}

func (s *store) syncInBackground(synced func() error) {
	done := make(chan struct{})
	s.latestSync.Store(&done)
	wait := func() {
		if err := synced(); err != nil {
			s.owner.fail(errWriting(err))
			return
		}
		close(done)
	}
	started := s.owner.spawn(wait)
	if !started {
		wait()
	}
}

// awaitSync returns nil once every entry stored so far is durable.
func (s *store) awaitSync(ctx context.Context) error {
	done := s.latestSync.Load()
	if done == nil {
		return nil
	}
	select {
	case <-*done:
		return nil
	case <-ctx.Done():
		return txn.NoReply.Errorf("the replica is stopping")
	}
}

func errWriting(cause error) error { return fmt.Errorf("writing the Raft log: %w", cause) }

// haltIfUnwritten takes the result of a write, and returns only if that is nil.
func (s *store) haltIfUnwritten(err error) {
	if err != nil {
		s.owner.halt(errWriting(err))
	}
}

func (s *store) noteAppended(logs []*raft.Log) {
	start := Index(logs[0].Index)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.assertAppend(start)
	if s.first == 0 {
		s.first = start
	}
	if start != s.last+1 {
		s.tail = logTail{}
	}
	s.last = Index(logs[len(logs)-1].Index)
	s.tail.add(logs)
}

// DeleteRange cuts the prefix that a snapshot covers, or drops a suffix that
// conflicts with the leader's log. The bounds shrink before the entries go, so
// every entry within the bounds is always on the disk.
func (s *store) DeleteRange(low, high uint64) error {
	from, through := Index(low), Index(high)
	if through <= s.latestSnapshot().Index {
		return s.cutPrefix(from, through)
	}
	s.dropSuffix(from, through)
	return nil
}

// cutPrefix cuts less than raft asks, because entries are cheaper to send than data.
// A follower that falls behind by one snapshot then needs no other, and neither does
// a follower whose snapshot takes long to arrive.
func (s *store) cutPrefix(from, through Index) error {
	needed := s.owner.neededIndex()
	s.mu.Lock()
	previousSnapshot := s.cuts[max(len(s.cuts)-2, 0)]
	through = min(through, previousSnapshot, needed-1)
	if len(s.cuts) == keptSnapshots {
		through = max(through, s.cuts[0])
	}
	if through < from || through >= s.last {
		s.mu.Unlock()
		return nil
	}
	s.first = through + 1
	s.mu.Unlock()
	return s.durable.deleteEntries(from, through) // A failed cut loses nothing.
}

func (s *store) dropSuffix(from, through Index) {
	s.mu.Lock()
	s.last = from - 1
	s.tail = logTail{}
	if s.last < s.first {
		s.first, s.last = 0, 0
	}
	s.mu.Unlock()
	s.haltIfUnwritten(s.durable.deleteEntries(from, through))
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
		s.owner.halt(fmt.Errorf("reading entry %d of the Raft log: %w", index, err))
	}
	if !found {
		return raft.ErrLogNotFound // bare, because raft compares with ==
	}
	return nil
}

func (s *store) read(index Index, log *raft.Log) (found bool, err error) {
	s.mu.Lock()
	inLog := index >= s.first && index <= s.last
	cached := inLog && s.tail.read(int(s.last-index), log)
	s.mu.Unlock()
	if cached || !inLog {
		return cached, nil
	}

	s.reading.RLock()
	defer s.reading.RUnlock()
	if s.closed {
		return false, nil
	}
	record, err := s.durable.entry(index)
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
// panic. It holds mu, so that the bounds cannot shrink during the read.
func (s *store) reread(index Index) (*logRecord, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if index <= s.snapshot.Index || index < s.first || index > s.last {
		return nil, nil
	}
	record, err := s.durable.entry(index)
	if record == nil && err == nil {
		err = errors.New("it is missing")
	}
	return record, err
}

// logTail is the newest entries of a log, without a gap.
type logTail struct {
	logs  []*raft.Log
	bytes int
}

func (t *logTail) add(logs []*raft.Log) {
	for _, log := range logs {
		t.logs = append(t.logs, log)
		t.bytes += len(log.Data)
	}
	for len(t.logs) > tailEntries || t.bytes > tailBytes && len(t.logs) > 1 {
		t.bytes -= len(t.logs[0].Data)
		t.logs[0] = nil
		t.logs = t.logs[1:]
	}
}

// read copies the entry that lies so far before the last, if the tail holds it.
func (t *logTail) read(beforeLast int, log *raft.Log) bool {
	if beforeLast >= len(t.logs) {
		return false
	}
	*log = *t.logs[len(t.logs)-1-beforeLast]
	return true
}
