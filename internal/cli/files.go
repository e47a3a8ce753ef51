package cli

import (
	"errors"
	"io"
	"os"
	"path/filepath"

	"github.com/kvd-db/kvd/txn"
)

// OpenFile opens a file that a user named. Its errors are txn.Invalid.
func OpenFile(path string) (*os.File, error) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return nil, txn.Invalid.Errorf("%s is a directory; name a file", path)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, txn.Invalid.Recode(err)
	}
	return file, nil
}

// ReplaceFile atomically replaces the file at path with what write writes. Only
// its owner can read the new file. If writing fails, path stays as it was.
func ReplaceFile(path string, write func(io.Writer) error) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return txn.Invalid.Errorf("%s is not a regular file", path)
	}
	return publish(path, write, os.Rename)
}

// CreateFile is like ReplaceFile, but fails if path exists, either before writing
// or when the file is put in place.
func CreateFile(path string, write func(io.Writer) error) error {
	if err := checkVacant(path); err != nil {
		return err
	}
	return publish(path, write, func(draft, path string) error {
		if os.Link(draft, path) == nil { // never replaces, but not every file system has links
			return os.Remove(draft)
		}
		if err := checkVacant(path); err != nil {
			return err
		}
		return os.Rename(draft, path)
	})
}

func checkVacant(path string) error {
	if path == "" {
		return txn.Invalid.Errorf("the name of the file is empty")
	}
	if _, err := os.Lstat(path); err == nil {
		return txn.Invalid.Errorf("%s exists; choose another name, or remove it first", path)
	}
	return nil
}

// publish writes and syncs a draft beside path, and has move put it in place.
func publish(path string, write func(io.Writer) error, move func(draft, path string) error) error {
	draft, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*")
	if err != nil {
		return txn.Invalid.Errorf("cannot write %s: %v", path, errors.Unwrap(err))
	}
	err = write(draft)
	if err == nil {
		err = draft.Sync()
	}
	closeErr := draft.Close()
	if err == nil {
		err = closeErr
	}
	if err == nil {
		err = move(draft.Name(), path)
	}
	if err != nil {
		_ = os.Remove(draft.Name()) // the first failure is the one to report
		return err
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
