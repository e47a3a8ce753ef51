package storage

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	lockFile     = "LOCK"
	identityFile = "IDENTITY"
	markFile     = "MARK"
	logDir       = "log"
	dataDir      = "data"
	incomingDir  = "incoming"
)

// Dir is a data directory that this process has locked.
type Dir struct {
	fs    vfs.FS
	guard *guardedFS
	path  string
	lock  io.Closer
	syncs atomic.Uint64
}

// OpenDir creates the directory if needed, and locks it.
func OpenDir(files vfs.FS, path string) (*Dir, error) { return openDir(files, path, false) }

// OpenDamagedDir is OpenDir, but accepts a damaged identity.
func OpenDamagedDir(files vfs.FS, path string) (*Dir, error) { return openDir(files, path, true) }

func openDir(files vfs.FS, path string, acceptDamage bool) (*Dir, error) {
	if path == "" {
		return nil, errors.New("the data directory has no name")
	}
	d := newUnlockedDir(files, path)
	_, err := d.readEnvelope()
	tolerated := err == nil || acceptDamage && IsDamage(err) || d.has(movingFile)
	if !tolerated {
		return nil, err // before anything is written into a directory that is not ours
	}
	if err := d.acquire(); err != nil {
		return nil, err
	}
	if d.has(movingFile) {
		if err := d.finishSettingAside(); err != nil {
			return nil, errors.Join(fmt.Errorf("setting the damaged files of %s aside: %w", path, err), d.Close())
		}
	}
	return d, nil
}

func newUnlockedDir(files vfs.FS, path string) *Dir {
	d := &Dir{path: path, guard: newGuardedFS(files)}
	d.fs = countingFS{d.guard, &d.syncs}
	return d
}

// acquire creates the directory if needed, locks it, and starts to watch it.
func (d *Dir) acquire() (err error) {
	if err := d.create(d.path); err != nil {
		return fmt.Errorf("creating the data directory %s: %w", d.path, err)
	}
	d.lock, err = d.fs.Lock(d.join(lockFile))
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("locking the data directory %s: %w", d.path, err)
	} else if err != nil {
		return fmt.Errorf("the data directory %s is in use by another kvd; stop that one, or choose another directory (%w)", d.path, err)
	}
	for _, name := range []string{d.path, d.join(lockFile)} {
		if err := d.guard.watch(name); err != nil {
			return errors.Join(err, d.Close())
		}
	}
	return nil
}

// create makes path and its parents, and syncs each into the one above.
func (d *Dir) create(path string) error {
	if _, err := d.fs.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	parent := d.fs.PathDir(d.fs.PathJoin(path))
	if parent != path {
		if err := d.create(parent); err != nil {
			return err
		}
	}
	if err := d.fs.MkdirAll(path, 0o700); err != nil {
		return err
	}
	return d.syncDir(parent)
}

// Close unlocks the directory.
func (d *Dir) Close() error { return d.lock.Close() }

// Path is where the directory is.
func (d *Dir) Path() string { return d.path }

// Space returns the free and total bytes of the directory's disk.
func (d *Dir) Space() (free, total uint64, err error) {
	usage, err := d.fs.GetDiskUsage(d.path)
	return usage.AvailBytes, usage.TotalBytes, err
}

func (d *Dir) join(name string) string { return d.fs.PathJoin(d.path, name) }

func (d *Dir) has(name string) bool {
	_, err := d.fs.Stat(d.join(name))
	return err == nil
}

func (d *Dir) removeAll(names ...string) error {
	for _, name := range names {
		if err := d.fs.RemoveAll(d.join(name)); err != nil {
			return err
		}
	}
	return nil
}

func (d *Dir) read(name string) ([]byte, error) {
	f, err := d.fs.Open(d.join(name))
	if err != nil {
		return nil, err
	}
	text, err := io.ReadAll(io.LimitReader(f, 256<<20))
	return text, errors.Join(err, f.Close())
}

// replace gives a file new contents, atomically and durably.
func (d *Dir) replace(name string, text []byte) (err error) {
	defer func() {
		if err != nil {
			err = writeError{err}
		}
	}()
	temporary := d.join(name + ".new")
	f, err := d.fs.Create(temporary, vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	if _, err := f.Write(text); err != nil {
		return errors.Join(err, f.Close())
	}
	if err := syncAndClose(f); err != nil {
		return err
	}
	if err := d.fs.Rename(temporary, d.join(name)); err != nil {
		return err
	}
	return d.syncDir(d.path)
}

func (d *Dir) syncDir(path string) error {
	f, err := d.fs.OpenDir(path)
	if err != nil {
		return err
	}
	return syncAndClose(f)
}

func syncAndClose(f vfs.File) error {
	err := f.Sync()
	return errors.Join(err, f.Close())
}
