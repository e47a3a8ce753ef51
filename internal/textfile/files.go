package textfile

import (
	"errors"
	"io"
	"os"
	"path/filepath"

	"github.com/kvd-db/kvd/txn"
)

// Open opens a file that a user named. Its errors are txn.Invalid.
func Open(path string) (*os.File, error) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return nil, txn.Invalid.Errorf("%s is a directory; name a file", path)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, txn.Invalid.Errorf("%v", err)
	}
	return file, nil
}

// Replace gives path what write writes, readable by its owner alone. If
// anything fails, path stays as it was.
func Replace(path string, write func(io.Writer) error) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return txn.Invalid.Errorf("%s is not a regular file", path)
	}
	draft, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*")
	if err != nil {
		return txn.Invalid.Errorf("cannot write %s: %v", path, errors.Unwrap(err))
	}
	if err = write(draft); err == nil {
		err = draft.Sync()
	}
	if closing := draft.Close(); err == nil {
		err = closing
	}
	if err == nil {
		err = os.Rename(draft.Name(), path)
	}
	if err != nil {
		_ = os.Remove(draft.Name()) // the first failure is the one to report
	}
	return err
}
