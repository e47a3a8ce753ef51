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
	boltDir      = "bolt"
	incomingDir  = "incoming"
)

// Dir is a data directory that this process has locked.
type Dir struct {
	fs    vfs.FS
	guard *guardedFS
	path  string
	lock  io.Closer
	syncs atomic.Uint64

	raftStore RaftStore
}

var errNoName = errors.New("the data directory has no name")

// OpenDir is OpenDirWith for whichever Raft store the directory has.
func OpenDir(files vfs.FS, path string) (*Dir, error) { return OpenDirWith(files, path, AnyRaftStore) }

// OpenDirWith creates the directory if needed, and locks it. It refuses a directory
// that has another Raft store, and changes nothing then. In a new directory, the
// first WriteIdentity records the store.
func OpenDirWith(files vfs.FS, path string, store RaftStore) (*Dir, error) {
	return openDir(files, path, store, false)
}

// OpenDamagedDir is OpenDir, but accepts a damaged identity.
func OpenDamagedDir(files vfs.FS, path string) (*Dir, error) {
	return openDir(files, path, AnyRaftStore, true)
}

func openDir(files vfs.FS, path string, store RaftStore, acceptDamage bool) (*Dir, error) {
	if path == "" {
		return nil, errNoName
	}
	if _, err := ParseRaftStore(string(store)); err != nil {
		return nil, err
	}
	d := newUnlockedDir(files, path)
	if err := d.examine(store, acceptDamage); err != nil {
		return nil, err // before anything is written into a directory that is not ours
	}
	if err := d.acquire(); err != nil {
		return nil, err
	}
	// Another process may have made the directory before the lock was taken.
	if err := d.examine(store, acceptDamage); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	if d.isBeingSetAside() {
		if err := d.finishSettingAside(); err != nil {
			return nil, errors.Join(fmt.Errorf("setting the damaged files of %s aside: %w", path, err), d.Close())
		}
	}
	return d, nil
}

// examine refuses a directory that must not be opened, and chooses the Raft store of
// any other. It only reads.
func (d *Dir) examine(store RaftStore, acceptDamage bool) error {
	identity, err := d.readEnvelope()
	// Halfway through being set aside, a directory may lack any of its files.
	moving := d.isBeingSetAside() && !errors.Is(err, ErrNewerFormat)
	if err != nil && !IsDamage(err) && !moving {
		return err
	}
	// The wrong store is refused ahead of damage, which could lead to a rejoin.
	if err := d.chooseRaftStore(identity, store); err != nil {
		return err
	}
	if acceptDamage || moving {
		return nil
	}
	return err
}

func newUnlockedDir(files vfs.FS, path string) *Dir {
	d := &Dir{path: path, guard: newGuardedFS(files)}
	d.fs = countingFS{d.guard, &d.syncs}
	return d
}

// acquire creates the directory if needed, locks it, and starts to watch it.
func (d *Dir) acquire() error {
	if err := d.create(d.path); err != nil {
		return fmt.Errorf("creating the data directory %s: %w", d.path, err)
	}
	if err := d.lockForWriting(); err != nil {
		return err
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

// createEmpty durably makes an empty file at path, in place of any that is there.
func (d *Dir) createEmpty(path string) error {
	f, err := d.fs.Create(path, vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	if err := syncAndClose(f); err != nil {
		return err
	}
	return d.syncDir(d.fs.PathDir(path))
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
