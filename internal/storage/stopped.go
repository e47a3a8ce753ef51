package storage

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/txn"
)

// OpenStoppedDir opens the directory of a node that is not running, for ReadIdentity
// and WalkEntries. It refuses a directory that is in use, and keeps a node from
// starting there until Close.
//
// Nothing can be changed through the result, and no file's modification time moves.
// On Linux no access time does either, if the caller owns the files.
func OpenStoppedDir(path string) (*Dir, error) {
	if path == "" {
		return nil, errNoName
	}
	d := newUnlockedDir(readOnlyFS{vfs.Default}, path)
	if err := d.lockForReading(); err != nil {
		return nil, err
	}
	identity, err := d.readEnvelope()
	if err == nil && identity == nil {
		err = fmt.Errorf("%s is not a kvd data directory: it has no %s file", path, identityFile)
	}
	if err != nil {
		return nil, errors.Join(err, d.Close())
	}
	d.raftStore = d.existingRaftStore(identity)
	return d, nil
}

// EntryVisitor is given one stored entry. The record is the same in either Raft store:
// the log record of docs/formats.md. The visitor must not keep it.
type EntryVisitor func(group txn.GroupID, index uint64, record []byte) error

// WalkEntries passes visit every Raft entry in a directory from OpenStoppedDir, by
// group and then by index. The last entries of a group may never have been committed.
//
// It reads a directory that a node has found damaged too, as far as it can. It ends
// at the first fault, and at the first error of visit, which it returns as it is.
func (d *Dir) WalkEntries(visit EntryVisitor) error {
	if !d.has(logDir) && !d.has(markFile) {
		return nil // The node has never belonged to a cluster.
	}
	if err := d.checkEngineFormats(); err != nil {
		return err
	}
	var visitErr error
	err := d.walkEntries(func(group txn.GroupID, index uint64, record []byte) error {
		visitErr = visit(group, index, record)
		return visitErr
	})
	if err == nil || visitErr != nil {
		return visitErr
	}
	return d.Damaged(err)
}

func (d *Dir) walkEntries(visit EntryVisitor) error {
	log, err := pebble.Open(d.join(logDir), &pebble.Options{
		FS:       d.fs,
		ReadOnly: true,
		Logger:   engineLogger{slog.New(slog.DiscardHandler), func(error) {}},
		// The read that meets the corruption fails. By default, Pebble would also end the process.
		EventListener: &pebble.EventListener{DataCorruption: func(pebble.DataCorruptionInfo) {}},
	})
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	if d.raftStore == BoltRaftStore {
		return walkBoltList(log, func(group txn.GroupID, marked uint64) error {
			path := d.boltPath(group)
			if err := walkBoltFile(path, group, marked, visit); err != nil {
				return fmt.Errorf("%s: %w", path, err)
			}
			return nil
		})
	}
	return walkKind(log, Entry, func(group txn.GroupID, suffix, record []byte) error {
		if len(suffix) != 8 {
			return fmt.Errorf("an entry of group %d has an unreadable key", group)
		}
		return visit(group, ParseNumber[uint64](suffix), record)
	})
}

func walkBoltFile(path string, group txn.GroupID, marked uint64, visit EntryVisitor) error {
	db, err := openBoltDB(path, group, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer func() { _ = db.close() }()
	keepAccessTime(db.file.Fd())
	meta, _, err := db.checkProgress(marked)
	if err != nil {
		return err
	}
	if err := checkBoltPages(db.file, meta); err != nil {
		return err
	}
	var first, last uint64
	err = recovering(func() (err error) {
		if err := db.start(true); err != nil {
			return err
		}
		first, last, err = db.bounds()
		return err
	})
	if err != nil || last == 0 {
		return err
	}
	for index := first; index <= last; index++ {
		var record []byte
		err := recovering(func() (err error) {
			record, err = db.entry(index)
			return err
		})
		if err != nil {
			return err
		}
		if record == nil {
			return errMissingEntry(index)
		}
		if err := visit(group, index, record); err != nil {
			return err
		}
	}
	return nil
}

var errReadOnly = fmt.Errorf("the data directory is open only for reading: %w", fs.ErrPermission)

// readOnlyFS is the real file system, with every change refused.
type readOnlyFS struct{ vfs.FS }

func (r readOnlyFS) Unwrap() vfs.FS { return r.FS }

func (r readOnlyFS) Open(name string, options ...vfs.OpenOption) (vfs.File, error) {
	f, err := r.FS.Open(name, options...)
	if err == nil {
		keepAccessTime(f.Fd())
	}
	return f, err
}

func (readOnlyFS) List(dir string) ([]string, error) {
	f, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	keepAccessTime(f.Fd())
	return f.Readdirnames(-1)
}

// Lock takes no lock. Pebble would rewrite its lock file even to read, and the lock
// on the whole directory covers the engines.
func (readOnlyFS) Lock(string) (io.Closer, error) { return io.NopCloser(nil), nil }

func (readOnlyFS) Create(string, vfs.DiskWriteCategory) (vfs.File, error) { return nil, errReadOnly }

func (readOnlyFS) OpenReadWrite(string, vfs.DiskWriteCategory, ...vfs.OpenOption) (vfs.File, error) {
	return nil, errReadOnly
}

func (readOnlyFS) ReuseForWrite(string, string, vfs.DiskWriteCategory) (vfs.File, error) {
	return nil, errReadOnly
}

func (readOnlyFS) Link(string, string) error          { return errReadOnly }
func (readOnlyFS) Rename(string, string) error        { return errReadOnly }
func (readOnlyFS) Remove(string) error                { return errReadOnly }
func (readOnlyFS) RemoveAll(string) error             { return errReadOnly }
func (readOnlyFS) MkdirAll(string, os.FileMode) error { return errReadOnly }
