package storage

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"
)

// A node holds an exclusive lock on the file LOCK, and a reader of a stopped
// directory holds a shared one. Such locks belong to a process: they never conflict
// within it, and it loses them all when it closes any descriptor of the file. So a
// reader must not even open LOCK while this process uses the directory, and
// processDirs is how it knows. Pebble keeps two nodes of one process apart.
var processDirs = struct {
	sync.Mutex
	users map[*Dir]dirUser
}{users: make(map[*Dir]dirUser)}

type dirUser struct {
	dir      fs.FileInfo
	isReader bool
}

// register notes that this process uses the directory, unless a reader would share it.
func (d *Dir) register(isReader bool) error {
	if !d.guard.onDisk {
		return nil
	}
	info, err := os.Stat(d.path)
	if err != nil {
		return fmt.Errorf("reading the data directory %s: %w", d.path, err)
	}
	processDirs.Lock()
	defer processDirs.Unlock()
	for _, other := range processDirs.users {
		if os.SameFile(info, other.dir) && (isReader || other.isReader) {
			return d.errLocking(errors.New("lock held by current process"))
		}
	}
	processDirs.users[d] = dirUser{info, isReader}
	return nil
}

func (d *Dir) unregister() {
	processDirs.Lock()
	defer processDirs.Unlock()
	delete(processDirs.users, d)
}

func (d *Dir) errLocking(cause error) error {
	if errors.Is(cause, fs.ErrPermission) {
		return fmt.Errorf("locking the data directory %s: %w", d.path, cause)
	}
	return fmt.Errorf("the data directory %s is in use by another kvd; stop that one, or choose another directory (%w)", d.path, cause)
}

func (d *Dir) lockForWriting() error { return d.takeLock(false, d.fs.Lock) }

func (d *Dir) lockForReading() error { return d.takeLock(true, shareLock) }

func (d *Dir) takeLock(isReader bool, lock func(name string) (io.Closer, error)) (err error) {
	if err := d.register(isReader); err != nil {
		return err
	}
	if d.lock, err = lock(d.join(lockFile)); err != nil {
		d.unregister()
		return d.errLocking(err)
	}
	return nil
}

// shareLock neither creates nor changes the file. If it is missing, no node runs.
func shareLock(name string) (io.Closer, error) {
	f, err := os.Open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return io.NopCloser(nil), nil
	} else if err != nil {
		return nil, err
	}
	if err := lockShared(f); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// Close unlocks the directory.
func (d *Dir) Close() error {
	defer d.unregister()
	return d.lock.Close()
}
