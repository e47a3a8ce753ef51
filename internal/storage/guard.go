package storage

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const manifestWrites vfs.DiskWriteCategory = "pebble-manifest"

// ErrDisplaced is wrapped by the error of a directory that was taken away while it
// was in use.
var ErrDisplaced = errors.New("was removed, renamed or replaced while in use")

// guardedFS notices when the data directory is taken from under its node. Writes
// and syncs to an open file go on succeeding after it has been deleted, although no
// restart would find them.
//
// So it watches the directory, its lock, and the logs and manifests that are open.
// Once one of them is no longer at its path, it refuses every change by path, since
// whatever is there now belongs to somebody else.
type guardedFS struct {
	vfs.FS
	// onDisk is false for a file system in memory, whose files have only their names.
	onDisk    bool
	displaced atomic.Pointer[error]

	mu      sync.Mutex // held through a check, so that no watched file is closed and removed during it
	watched map[string]fs.FileInfo
}

func newGuardedFS(files vfs.FS) *guardedFS {
	return &guardedFS{FS: files, onDisk: vfs.Root(files) == vfs.Default, watched: make(map[string]fs.FileInfo)}
}

// CheckInPlace fails, from then on, if the directory or a file that is being written
// has been removed, renamed or replaced.
func (d *Dir) CheckInPlace() error { return d.guard.check() }

func (g *guardedFS) stat(name string) (fs.FileInfo, error) {
	if g.onDisk {
		return os.Stat(name) // os.SameFile does not take Pebble's FileInfo
	}
	return g.Stat(name)
}

func (g *guardedFS) watch(name string) error {
	info, err := g.stat(name)
	if err != nil {
		return err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.watched[name] = info
	return nil
}

func (g *guardedFS) unwatch(name string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.watched, name)
}

// err returns what an earlier check has found.
func (g *guardedFS) err() error {
	if err := g.displaced.Load(); err != nil {
		return *err
	}
	return nil
}

// check fails if a watched file is no longer at its path. It draws no conclusion from
// an error such as EIO, which the next write reports.
func (g *guardedFS) check() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	for name, original := range g.watched {
		present, err := g.stat(name)
		gone := errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.ESTALE)
		replaced := err == nil && g.onDisk && !os.SameFile(original, present)
		if gone || replaced {
			displaced := fmt.Errorf("the data directory %w: %s is not what this node opened, so it has stopped", ErrDisplaced, name)
			g.displaced.CompareAndSwap(nil, &displaced)
			break
		}
	}
	return g.err()
}

func (g *guardedFS) change(do func() error) error {
	if err := g.check(); err != nil {
		return err
	}
	return do()
}

func (g *guardedFS) create(name string, category vfs.DiskWriteCategory, open func() (vfs.File, error)) (vfs.File, error) {
	if err := g.check(); err != nil {
		return nil, err
	}
	f, err := open()
	staysOpen := category == logWrites || category == manifestWrites
	if err != nil || !staysOpen {
		return f, err
	}
	if err := g.watch(name); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return watchedFile{f, g, name}, nil
}

func (g *guardedFS) Unwrap() vfs.FS { return g.FS }

func (g *guardedFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return g.create(name, category, func() (vfs.File, error) { return g.FS.Create(name, category) })
}

func (g *guardedFS) ReuseForWrite(from, to string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return g.create(to, category, func() (vfs.File, error) { return g.FS.ReuseForWrite(from, to, category) })
}

func (g *guardedFS) OpenReadWrite(name string, category vfs.DiskWriteCategory, options ...vfs.OpenOption) (vfs.File, error) {
	return g.create(name, category, func() (vfs.File, error) { return g.FS.OpenReadWrite(name, category, options...) })
}

func (g *guardedFS) Link(from, to string) error {
	return g.change(func() error { return g.FS.Link(from, to) })
}

func (g *guardedFS) Rename(from, to string) error {
	return g.change(func() error { return g.FS.Rename(from, to) })
}

func (g *guardedFS) Remove(name string) error {
	return g.change(func() error { return g.FS.Remove(name) })
}

func (g *guardedFS) RemoveAll(name string) error {
	return g.change(func() error { return g.FS.RemoveAll(name) })
}

func (g *guardedFS) MkdirAll(name string, mode os.FileMode) error {
	return g.change(func() error { return g.FS.MkdirAll(name, mode) })
}

// watchedFile is watched until it is closed. Pebble removes no file that it has open.
type watchedFile struct {
	vfs.File
	guard *guardedFS
	name  string
}

func (f watchedFile) Close() error {
	f.guard.unwatch(f.name)
	return f.File.Close()
}
