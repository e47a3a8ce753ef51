package storage

import (
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Syncs counts the times that a file of the directory was synced.
func (d *Dir) Syncs() uint64 { return d.syncs.Load() }

// countingFS counts the syncs of the files that it creates.
type countingFS struct {
	vfs.FS
	syncs *atomic.Uint64
}

func (c countingFS) wrap(f vfs.File, err error) (vfs.File, error) {
	if err != nil {
		return nil, err
	}
	return countingFile{f, c.syncs}, nil
}

func (c countingFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return c.wrap(c.FS.Create(name, category))
}

func (c countingFS) ReuseForWrite(from, to string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return c.wrap(c.FS.ReuseForWrite(from, to, category))
}

func (c countingFS) Unwrap() vfs.FS { return c.FS }

type countingFile struct {
	vfs.File
	syncs *atomic.Uint64
}

func (f countingFile) Sync() error {
	f.syncs.Add(1)
	return f.File.Sync()
}

func (f countingFile) SyncData() error {
	f.syncs.Add(1)
	return f.File.SyncData()
}
