package storage

import (
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// FormatVersion is the newest layout of a data directory that this build knows.
const FormatVersion = 1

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

// envelope is the identity file. Every format keeps it JSON, with this
// "format" field, so that any version can tell what it is looking at.
type envelope struct {
	Format   int             `json:"format"`
	Checksum uint32          `json:"checksum"`
	Node     json.RawMessage `json:"node"`
}

// OpenDir creates the directory if needed, and locks it.
func OpenDir(files vfs.FS, path string) (*Dir, error) { return openDir(files, path, false) }

// OpenDamagedDir is OpenDir, but accepts a damaged identity.
func OpenDamagedDir(files vfs.FS, path string) (*Dir, error) { return openDir(files, path, true) }

func openDir(files vfs.FS, path string, damaged bool) (*Dir, error) {
	if path == "" {
		return nil, errors.New("the data directory has no name")
	}
	d := newUnlockedDir(files, path)
	if _, err := d.readEnvelope(); err != nil && !d.has(movingFile) && (!damaged || !IsDamage(err)) {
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
	if d.lock, err = d.fs.Lock(d.join(lockFile)); errors.Is(err, fs.ErrPermission) {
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

func (d *Dir) readEnvelope() (*envelope, error) {
	text, err := d.read(identityFile)
	if errors.Is(err, fs.ErrNotExist) {
		if d.has(draftDir) {
			return nil, fmt.Errorf("%s holds %w", d.path, errUnfinishedRestore)
		}
		if d.has(logDir) && d.has(dataDir) && d.has(markFile) {
			return nil, d.Damaged(errors.New(identityFile + " is missing"))
		}
		// A fresh start clears these names, which must not cost anybody's files.
		for _, name := range []string{logDir, dataDir, incomingDir, markFile} {
			if _, err := d.fs.Stat(d.join(name)); err == nil {
				return nil, fmt.Errorf("%s holds %q but no %s file, so it is damaged or not a kvd data directory; choose an empty one", d.path, name, identityFile)
			}
		}
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("reading the data directory %s: %w", d.path, err)
	}
	return d.parseEnvelope(identityFile, text)
}

func (d *Dir) parseEnvelope(name string, text []byte) (*envelope, error) {
	var e envelope
	err := json.Unmarshal(text, &e)
	switch {
	case e.Format > FormatVersion:
		return nil, fmt.Errorf("the data directory %s has format %d, and this kvd knows formats up to %d; %w", d.path, e.Format, FormatVersion, ErrNewerFormat)
	case err != nil || e.Format < 1 || e.Checksum != crc32.ChecksumIEEE(e.Node):
		return nil, d.Damaged(errors.New(name + " is unreadable or fails its checksum"))
	}
	return &e, nil
}

// ReadIdentity returns the node's identity, or nil in a new directory.
func ReadIdentity[T any](d *Dir) (*T, error) {
	e, err := d.readEnvelope()
	if e == nil {
		return nil, err
	}
	identity := new(T)
	if err := json.Unmarshal(e.Node, identity); err != nil {
		return nil, d.Damaged(err)
	}
	return identity, nil
}

// WriteIdentity replaces the node's identity, atomically and durably.
func WriteIdentity[T any](d *Dir, identity *T) error { return writeEnvelope(d, identityFile, identity) }

func writeEnvelope[T any](d *Dir, name string, contents *T) error {
	node, err := json.Marshal(contents)
	if err != nil {
		return err
	}
	text, err := json.Marshal(envelope{Format: FormatVersion, Checksum: crc32.ChecksumIEEE(node), Node: node})
	if err != nil {
		return err
	}
	return d.replace(name, append(text, '\n'))
}

func (d *Dir) join(name string) string { return d.fs.PathJoin(d.path, name) }

func (d *Dir) read(name string) ([]byte, error) {
	f, err := d.fs.Open(d.join(name))
	if err != nil {
		return nil, err
	}
	text, err := io.ReadAll(io.LimitReader(f, 256<<20))
	return text, errors.Join(err, f.Close())
}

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
	_, err = f.Write(text)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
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
	return errors.Join(f.Sync(), f.Close())
}
