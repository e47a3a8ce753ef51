package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/kvd-db/kvd/kv"
)

type state string

const (
	undecided state = ".undecided"
	committed state = ".committed"
)

type record struct {
	id    kv.TxID
	state state
}

// decisionLog is a directory with an empty file for each unfinished transaction.
// The name says everything, so no record can be half written.
type decisionLog struct{ dir *os.File }

// openLog locks the log, because recovery would abort a live run's transaction.
func openLog(path string) (*decisionLog, error) {
	if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	parent, err := os.Open(filepath.Join(path, ".."))
	if err != nil {
		return nil, err
	}
	if err := syncAndClose(parent); err != nil {
		return nil, err
	}
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		return nil, errors.Join(fmt.Errorf("another run is using the log %s: %w", path, err), dir.Close())
	}
	return &decisionLog{dir}, nil
}

func syncAndClose(file *os.File) error {
	err := file.Sync()
	return errors.Join(err, file.Close())
}

func (l *decisionLog) Close() error { return l.dir.Close() }

func (l *decisionLog) path(r record) string {
	return filepath.Join(l.dir.Name(), r.id.String()+string(r.state))
}

func (l *decisionLog) begin(id kv.TxID) error {
	file, err := os.Create(l.path(record{id, undecided}))
	if err != nil {
		return err
	}
	if err := syncAndClose(file); err != nil {
		return err
	}
	return l.dir.Sync()
}

func (l *decisionLog) commit(id kv.TxID) error {
	if err := os.Rename(l.path(record{id, undecided}), l.path(record{id, committed})); err != nil {
		return err
	}
	return l.dir.Sync()
}

// forget needs no sync: a record that comes back is only finished again.
func (l *decisionLog) forget(r record) error { return os.Remove(l.path(r)) }

// records returns the unfinished transactions. It also syncs the log, since a run
// may have been killed between a decision and its sync.
func (l *decisionLog) records() (list []record, err error) {
	entries, err := os.ReadDir(l.dir.Name())
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		for _, s := range []state{undecided, committed} {
			if id, found := strings.CutSuffix(entry.Name(), string(s)); found {
				list = append(list, record{kv.TxID(id), s})
			}
		}
	}
	return list, l.dir.Sync()
}
