package storage

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/txn"
)

// The log engine lists the Bolt files, with a BoltCommits record for each. A file is
// listed only after it is durable, and is removed only after it is unlisted. So a
// listed file that is missing is damage, and an unlisted file is the remains of a
// crash, which the next start removes.

// defaultOpenFiles is what zero means in Sizes.OpenFiles.
const defaultOpenFiles = 1000

// boltFiles is the Bolt files of a directory, of which a shared directory has none.
//
// A node may have more groups than descriptors. So at most limit files are open, and
// the file that has been idle for longest is closed to make room.
type boltFiles struct {
	limit int
	// marking is held through a mark, so that no mark lists a file again after its removal.
	marking tasks.Mutex

	mu       sync.Mutex
	released sync.Cond // signalled when a file loses its last user
	listed   map[txn.GroupID]*BoltFile
	open     map[*BoltFile]struct{} // the files that hold a descriptor, or are about to
	uses     uint64
}

func newBoltFiles(limit int) *boltFiles {
	s := &boltFiles{
		limit:   cmp.Or(limit, defaultOpenFiles),
		marking: tasks.NewMutex(),
		listed:  make(map[txn.GroupID]*BoltFile),
		open:    make(map[*BoltFile]struct{}),
	}
	s.released.L = &s.mu
	return s
}

func boltFileName(group txn.GroupID) string { return fmt.Sprintf("%d.db", group) }

func (d *Dir) boltPath(group txn.GroupID) string {
	return d.fs.PathJoin(d.path, boltDir, boltFileName(group))
}

// walkBoltList passes visit each listed file's group, and the id of a transaction
// that the file has reached.
func walkBoltList(log pebble.Reader, visit func(group txn.GroupID, commits uint64) error) error {
	return walkKind(log, BoltCommits, func(group txn.GroupID, _, value []byte) error {
		if len(value) != 8 {
			return fmt.Errorf("the record of the Bolt file of group %d is unreadable", group)
		}
		return visit(group, ParseNumber[uint64](value))
	})
}

// loadBoltFiles checks that each listed file is there and has lost nothing that a
// mark has covered. Only then does it remove the files that are not listed.
func (e *Engines) loadBoltFiles() error {
	d := e.dir
	listed := make(map[string]bool)
	err := walkBoltList(e.Log, func(group txn.GroupID, marked uint64) error {
		f := &BoltFile{engines: e, group: group, path: d.boltPath(group), marked: marked}
		db, err := openBoltDB(f.path, group, os.O_RDONLY)
		if err != nil {
			return err
		}
		defer func() { _ = db.close() }()
		_, size, err := db.checkProgress(marked)
		if err != nil {
			return f.describe(err)
		}
		// A killed process may have left the latest transaction unsynced. Until the file
		// is opened, which syncs it, no mark may vouch for that transaction.
		f.commits.Store(marked)
		f.size.Store(size)
		e.bolt.listed[group] = f
		listed[boltFileName(group)] = true
		return nil
	})
	if err != nil {
		return err
	}
	names, err := d.fs.List(d.join(boltDir))
	if err != nil {
		return err
	}
	for _, name := range names {
		if isOurs, _ := filepath.Match("[0-9]*.db", name); isOurs && !listed[name] {
			if err := d.fs.Remove(d.fs.PathJoin(d.path, boltDir, name)); err != nil {
				return err
			}
		}
	}
	return nil
}

// BoltFile returns the file of a group for which CreateBoltFile was once called.
func (e *Engines) BoltFile(group txn.GroupID) (*BoltFile, error) {
	e.bolt.mu.Lock()
	defer e.bolt.mu.Unlock()
	if f := e.bolt.listed[group]; f != nil {
		return f, nil
	}
	return nil, fmt.Errorf("the log engine lists no Bolt file for group %d", group)
}

// CreateBoltFile makes a group's file, with its first state. The file comes to exist
// in one atomic step with whatever fill writes to the log engine.
func (e *Engines) CreateBoltFile(group txn.GroupID, state []byte, fill func(*pebble.Batch) error) (*BoltFile, error) {
	if _, err := e.BoltFile(group); err == nil {
		return nil, fmt.Errorf("group %d already has a Bolt file, and must not start over", group)
	}
	f := &BoltFile{engines: e, group: group, path: e.dir.boltPath(group)}
	if err := e.failStop.try(f.path, func() error { return e.dir.createEmpty(f.path) }); err != nil {
		return nil, err
	}
	err := f.SetState(state)
	if err == nil {
		err = e.writeLog(func(b *pebble.Batch) error {
			if err := f.addToList(b); err != nil {
				return err
			}
			return fill(b)
		})
	}
	if err != nil {
		e.bolt.retire(f)
		return nil, err
	}
	e.bolt.mu.Lock()
	defer e.bolt.mu.Unlock()
	e.bolt.listed[group] = f
	return f, nil
}

// RemoveBoltFile deletes a group's file, if it has one, and all of the group's records
// in the log engine. Whoever still holds the BoltFile gets errors from then on.
func (e *Engines) RemoveBoltFile(group txn.GroupID) error {
	if f := e.bolt.unlist(group); f != nil {
		e.bolt.retire(f)
	}
	span := GroupSpan(group)
	err := e.writeLog(func(b *pebble.Batch) error { return b.DeleteRange(span.Start, span.End, nil) })
	if err != nil {
		return err
	}
	path := e.dir.boltPath(group)
	return e.failStop.try(path, func() error { return e.dir.fs.RemoveAll(path) })
}

// addToList records the file's latest durable transaction.
func (f *BoltFile) addToList(b *pebble.Batch) error {
	f.marked = f.commits.Load()
	return b.Set(Key(f.group, BoltCommits), Number(f.marked), nil)
}

// addProgress adds the files that have been written since the last mark to a new
// mark. The caller holds marking.
func (s *boltFiles) addProgress(b *pebble.Batch) error {
	for _, f := range s.all() {
		if f.commits.Load() != f.marked {
			if err := f.addToList(b); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *boltFiles) unlist(group txn.GroupID) *BoltFile {
	s.marking.Lock()
	defer s.marking.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	f := s.listed[group]
	delete(s.listed, group)
	return f
}

func (s *boltFiles) all() []*BoltFile {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Values(s.listed))
}

// acquire adds a user to a file, and waits until the file may hold a descriptor.
func (s *boltFiles) acquire(f *BoltFile) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		if f.retired {
			return f.describe(os.ErrClosed)
		}
		if _, isOpen := s.open[f]; isOpen || len(s.open) < s.limit {
			break
		}
		if idle := s.longestIdleLocked(); idle != nil {
			s.closeLocked(idle)
		} else {
			s.released.Wait()
		}
	}
	s.open[f] = struct{}{}
	f.users++
	return nil
}

func (s *boltFiles) release(f *BoltFile) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.uses++
	f.lastUsed = s.uses
	f.users--
	if f.users == 0 {
		s.released.Broadcast()
	}
}

func (s *boltFiles) longestIdleLocked() (idle *BoltFile) {
	for f := range s.open {
		if f.users == 0 && (idle == nil || f.lastUsed < idle.lastUsed) {
			idle = f
		}
	}
	return idle
}

func (s *boltFiles) closeLocked(f *BoltFile) {
	f.close()
	delete(s.open, f)
}

// retire closes a file for good, once its present users have finished.
func (s *boltFiles) retire(f *BoltFile) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f.retired = true
	for f.users > 0 {
		s.released.Wait()
	}
	s.closeLocked(f)
}
