package restore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/kvd-db/kvd/txn"
)

// target is where a data directory is to appear, all at once.
type target struct {
	path   string
	exists bool
}

// vacancy refuses a place that holds anything.
func vacancy(dir string) (target, error) {
	if dir == "" {
		return target{}, txn.Invalid.Errorf("name the new node's directory with --data-dir")
	}
	path, err := filepath.Abs(dir)
	if err != nil {
		return target{}, err
	}
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return target{path: path}, nil
	}
	entries, err := os.ReadDir(path)
	if err != nil {
		return target{}, txn.Invalid.Errorf("cannot restore into %s: %v", dir, errors.Unwrap(err))
	} else if len(entries) > 0 {
		return target{}, txn.Invalid.Errorf("%s is not empty, and a restore replaces nothing; name a new directory", dir)
	}
	path, err = filepath.EvalSymlinks(path)
	return target{path: path, exists: true}, err
}

// fill has build make the directory under another name, and then renames it.
func (t target) fill(build func(dir string) error) (err error) {
	parent := filepath.Dir(t.path)
	draft, err := os.MkdirTemp(parent, filepath.Base(t.path)+".partial-")
	if err != nil {
		return txn.Invalid.Errorf("cannot make a directory in %s: %v", parent, errors.Unwrap(err))
	}
	defer func() { err = errors.Join(err, os.RemoveAll(draft)) }()
	if err := t.checkReach(draft); err != nil {
		return err
	}
	if err := build(draft); err != nil {
		return err
	}
	// Unlike os.Rename, this replaces a directory, and only if that is empty.
	if err := syscall.Rename(draft, t.path); err != nil {
		return fmt.Errorf("moving the restored directory to %s: %w", t.path, err)
	}
	dir, err := os.Open(parent)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// checkReach finds out, before the work is done, that the target is a mount
// point, which no rename can replace.
func (t target) checkReach(draft string) error {
	if !t.exists {
		return nil
	}
	inside := filepath.Join(t.path, filepath.Base(draft))
	if err := os.Rename(draft, inside); errors.Is(err, syscall.EXDEV) {
		return txn.Invalid.Errorf("%s is a mount point; name a new directory inside it", t.path)
	} else if err != nil {
		return txn.Invalid.Errorf("cannot restore into %s: %v", t.path, errors.Unwrap(err))
	}
	return os.Rename(inside, draft)
}
