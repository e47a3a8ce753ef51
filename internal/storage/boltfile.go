package storage

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	"github.com/kvd-db/kvd/txn"
)

// In a directory with the Bolt store, each group has a file for its entries, term,
// vote and snapshot record. The log engine remains, for the node's own records and for
// the list of those files. Each protection of the log engine has its counterpart:
//
//	a changed byte        a checksum on each value (boltdb.go), and a check of the
//	                      pages at a file's first use in a run (boltpages.go)
//	a missing file        the list names every file that must exist (boltfiles.go)
//	a cut or older file   each mark records how many transactions each file has had
//	a removed file        guardedFS watches each file while it is open
//	a failed write        stops failStopFS, after which no file is written
//	the count of syncs    BoltFile.commit adds Bolt's
//
// Bolt does not write through the directory's file systems, which is why the last
// three are done here by hand.

// syncsPerCommit is one sync for a transaction's pages, and one for its meta page.
const syncsPerCommit = 2

// BoltFile is one group's Bolt file. Its methods may be called concurrently. Each
// write is one transaction, and is durable when it returns nil. A fault of the file
// has stopped the engines and been reported by the time that it is returned.
type BoltFile struct {
	engines *Engines
	group   txn.GroupID
	path    string

	writing sync.Mutex    // held through a write
	commits atomic.Uint64 // the id of the latest transaction that is known to be durable
	size    atomic.Int64

	opening      sync.Mutex // held by a user to read or set db and pagesChecked
	db           *boltDB    // nil while the file is closed
	pagesChecked bool

	// The remaining fields belong to boltFiles.
	marked   uint64 // commits, as of the latest mark
	users    int
	lastUsed uint64
	retired  bool
}

// Bounds returns the first and the last index, which are zero if there are no entries.
func (f *BoltFile) Bounds() (first, last uint64, err error) {
	err = f.read(func(db *boltDB) (err error) {
		first, last, err = db.bounds()
		return err
	})
	return first, last, err
}

// Entry returns the record at index, or nil if there is none.
func (f *BoltFile) Entry(index uint64) (record []byte, err error) {
	err = f.read(func(db *boltDB) (err error) {
		record, err = db.entry(index)
		return err
	})
	return record, err
}

// State returns the file's one record that is not an entry.
func (f *BoltFile) State() (record []byte, err error) {
	err = f.read(func(db *boltDB) (err error) {
		record, err = db.state()
		return err
	})
	return record, err
}

// Append stores records as the entries from first on.
func (f *BoltFile) Append(first uint64, records [][]byte) error {
	return f.write(func(db *boltDB) error { return db.append(first, records) })
}

// Delete deletes the entries in a range, which includes both of its ends.
func (f *BoltFile) Delete(from, through uint64) error {
	return f.write(func(db *boltDB) error { return db.store.DeleteRange(from, through) })
}

// SetState replaces the record that State returns.
func (f *BoltFile) SetState(record []byte) error {
	return f.write(func(db *boltDB) error { return db.setState(record) })
}

// read, like write, checks the meta pages first. If Bolt panicked on those, it would
// keep a lock for ever, and the node could not even stop.
func (f *BoltFile) read(fn func(*boltDB) error) error {
	return f.use(func(db *boltDB) error {
		if _, _, err := db.checkLength(); err != nil {
			return err
		}
		return fn(db)
	})
}

func (f *BoltFile) write(change func(*boltDB) error) error {
	f.writing.Lock()
	defer f.writing.Unlock()
	return f.use(func(db *boltDB) error {
		meta, _, err := db.checkProgress(f.commits.Load())
		if err != nil {
			return err
		}
		return f.commit(db, meta.commits, func() error { return change(db) })
	})
}

// commit runs the transaction that follows latest, unless the engines have stopped. A
// snapshot record relies on that: the flush before it may have failed, which only
// Engines.Err shows.
func (f *BoltFile) commit(db *boltDB, latest uint64, transaction func() error) error {
	e := f.engines
	if err := e.Err(); err != nil {
		return err
	}
	// Bolt reports a bad page by a panic, so an error is a failure to write.
	if err := e.failStop.try(f.path, transaction); err != nil {
		return err
	}
	f.commits.Store(latest + 1)
	e.dir.syncs.Add(syncsPerCommit)
	info, err := db.file.Stat()
	if err != nil {
		return err
	}
	if before := f.size.Swap(info.Size()); info.Size() > before {
		e.dir.syncs.Add(1) // Bolt also syncs a file that it has extended.
	}
	return e.Err()
}

// use runs fn while the file is open.
func (f *BoltFile) use(fn func(*boltDB) error) error {
	if err := f.engines.bolt.acquire(f); err != nil {
		return err
	}
	defer f.engines.bolt.release(f)
	err := recovering(func() error {
		db, err := f.openIfClosed()
		if err != nil {
			return err
		}
		return fn(db)
	})
	if err != nil {
		return f.fail(err)
	}
	return nil
}

// fail stops the engines for a fault of the file, and returns why they have stopped.
func (f *BoltFile) fail(cause error) error {
	e := f.engines
	if err := e.failStop.err(); err != nil {
		return err
	}
	err := e.dir.Damaged(f.describe(cause))
	e.failStop.halt(err)
	return err
}

func (f *BoltFile) describe(cause error) error { return fmt.Errorf("%s: %w", f.path, cause) }

func (f *BoltFile) openIfClosed() (*boltDB, error) {
	f.opening.Lock()
	defer f.opening.Unlock()
	if f.db != nil {
		return f.db, nil
	}
	// If the directory has been replaced, the file at this path is somebody else's.
	if err := f.engines.dir.CheckInPlace(); err != nil {
		return nil, err
	}
	db, err := openBoltDB(f.path, f.group, os.O_RDWR)
	if err != nil {
		return nil, err
	}
	if err := recovering(func() error { return f.start(db) }); err != nil {
		return nil, errors.Join(err, db.close())
	}
	f.db = db
	return db, nil
}

// start checks a file that has just been opened, and only then lets Bolt write to it.
func (f *BoltFile) start(db *boltDB) (err error) {
	var latest uint64
	isNew := f.commits.Load() == 0
	if isNew {
		latest = 1 // Bolt begins a file with transactions 0 and 1.
	} else if latest, err = f.check(db); err != nil {
		return err
	}
	mayBeUnsynced := !isNew && !f.pagesChecked
	f.pagesChecked = true
	err = f.commit(db, latest, func() error {
		// A killed process may have left its last meta page unsynced. Bolt is about to reuse
		// the pages of the transaction before, to which a power cut would then go back.
		if mayBeUnsynced {
			f.engines.dir.syncs.Add(1)
			if err := db.file.Sync(); err != nil {
				return err
			}
		}
		return db.start(false)
	})
	if err != nil {
		return err
	}
	return f.engines.dir.guard.watch(f.path)
}

// check returns the id of the file's latest transaction.
func (f *BoltFile) check(db *boltDB) (latest uint64, _ error) {
	meta, _, err := db.checkProgress(f.commits.Load())
	if err == nil && !f.pagesChecked {
		err = checkBoltPages(db.file, meta)
	}
	return meta.commits, err
}

// close gives the file's descriptor back. The file must have no users.
func (f *BoltFile) close() {
	if f.db != nil {
		f.engines.dir.guard.unwatch(f.path)
		_ = f.db.close() // All that it holds has been synced.
		f.db = nil
	}
}
