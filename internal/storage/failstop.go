package storage

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const compactionWrites vfs.DiskWriteCategory = "pebble-compaction"

// failStopFS is the engines' file system. Pebble ends the process if it cannot write
// a log or a manifest, and retries a failed flush for ever. So the first such
// error stops this file system instead:
//
//  1. The node is told, and Engines.Err is set, before Pebble hears anything.
//  2. Pebble is told that the write worked. Whoever needs a write to be durable
//     must therefore ask Engines.Err after it.
//  3. The files stay as they are, as after a crash, from which a restart
//     recovers. What Pebble creates until it is closed goes to memory.
//
// A compaction may fail without harm, and stops nothing. After a stop, compactions
// wait for the engines to close, so memory takes only the last memtables.
type failStopFS struct {
	vfs.FS
	memory  *vfs.MemFS
	report  func(error)
	stopped context.Context
	stop    context.CancelCauseFunc
	closing context.Context
	close   context.CancelFunc
}

func newFailStopFS(files vfs.FS, report func(error)) *failStopFS {
	f := &failStopFS{FS: files, memory: vfs.NewMem(), report: report}
	f.stopped, f.stop = context.WithCancelCause(context.Background())
	f.closing, f.close = context.WithCancel(context.Background())
	return f
}

func (f *failStopFS) err() error { return context.Cause(f.stopped) }

// try changes the disk unless the file system has stopped, and stops it if the
// change fails. It returns the reason for the stop, if there has been one.
func (f *failStopFS) try(name string, change func() error) error {
	if err := f.err(); err != nil {
		return err
	}
	if err := change(); err != nil {
		if !errors.Is(err, ErrDisplaced) {
			err = fmt.Errorf("cannot write %s, so this node has stopped; restart it when the disk works and has space: %w", name, writeError{err})
		}
		f.halt(err)
	}
	return f.err()
}

// halt tells the node of a failure, and stops the file system.
func (f *failStopFS) halt(err error) {
	f.report(err)
	f.stop(err)
}

func (f *failStopFS) Unwrap() vfs.FS { return f.FS }

func (f *failStopFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if category != compactionWrites {
		return f.create(name, func() (vfs.File, error) { return f.FS.Create(name, category) })
	}
	if err := f.err(); err != nil {
		<-f.closing.Done()
		return nil, err
	}
	return f.FS.Create(name, category)
}

func (f *failStopFS) ReuseForWrite(from, to string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return f.create(to, func() (vfs.File, error) { return f.FS.ReuseForWrite(from, to, category) })
}

func (f *failStopFS) create(name string, onDisk func() (vfs.File, error)) (vfs.File, error) {
	var file vfs.File
	_ = f.try(name, func() (err error) {
		file, err = onDisk()
		return err
	})
	if file != nil && f.err() == nil {
		return failStopFile{file, f, name}, nil
	} else if file != nil {
		_ = file.Close() // it is empty, and stays so
	}
	if err := f.memory.MkdirAll(f.PathDir(name), 0o700); err != nil {
		return nil, err
	}
	return f.memory.Create(name, vfs.WriteCategoryUnspecified)
}

func (f *failStopFS) Open(name string, options ...vfs.OpenOption) (vfs.File, error) {
	if f.err() != nil {
		if file, err := f.memory.Open(name, options...); err == nil {
			return file, nil
		}
	}
	return f.FS.Open(name, options...)
}

func (f *failStopFS) OpenDir(name string) (vfs.File, error) {
	dir, err := f.FS.OpenDir(name)
	if err != nil {
		return nil, err
	}
	return failStopFile{dir, f, name}, nil
}

func (f *failStopFS) Remove(name string) error {
	if f.err() != nil {
		return f.memory.RemoveAll(name)
	}
	return f.FS.Remove(name)
}

func (f *failStopFS) Rename(from, to string) error {
	_ = f.try(to, func() error { return f.FS.Rename(from, to) })
	return nil
}

type failStopFile struct {
	vfs.File
	fs   *failStopFS
	name string
}

// try hides a failure from Pebble, except in a table, which it would go on to
// read. Pebble then writes the table again, to memory.
func (f failStopFile) try(change func() error) error {
	err := f.fs.try(f.name, change)
	if strings.HasSuffix(f.name, ".sst") {
		return err
	}
	return nil
}

func (f failStopFile) Write(p []byte) (int, error) {
	err := f.try(func() error {
		_, err := f.File.Write(p)
		return err
	})
	if err != nil {
		return 0, err
	}
	return len(p), nil
}

func (f failStopFile) Sync() error     { return f.try(f.File.Sync) }
func (f failStopFile) SyncData() error { return f.try(f.File.SyncData) }

func (f failStopFile) SyncTo(length int64) (full bool, _ error) {
	err := f.try(func() (err error) {
		full, err = f.File.SyncTo(length)
		return err
	})
	return full, err
}

func (f failStopFile) Close() error {
	err := f.File.Close()
	return f.try(func() error { return err })
}
