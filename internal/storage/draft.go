package storage

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/txn"
)

// A restore builds its node in a draft inside the data directory, since that may be
// a mount point, or the only place that its user can write. It then moves the files
// up, with IDENTITY last. Every build refuses to serve a directory that has incoming
// and no IDENTITY, so an interrupted restore passes neither for whole nor for new.
const (
	draftName = "restore"
	draftDir  = incomingDir + "/" + draftName
)

var errUnfinishedRestore = errors.New("a restore that is running or was interrupted; let it end, or run 'kvd restore' again")

// draftContents are the names that a restore moves before IDENTITY.
var draftContents = []string{logDir, dataDir, boltDir, markFile, peersFile}

// CheckVacant refuses a directory that a restore must not fill. It accepts what a new
// volume or home directory comes with, and the remains of an interrupted restore.
func CheckVacant(files vfs.FS, path string) error {
	ours := []string{lockFile}
	incoming, err := files.List(files.PathJoin(path, incomingDir))
	if err == nil && len(incoming) == 0 {
		ours = append(ours, incomingDir)
	} else if slices.Equal(incoming, []string{draftName}) {
		ours = slices.Concat(ours, []string{incomingDir}, draftContents)
	}
	if err := checkHoldsOnly(files, path, ours...); err != nil {
		return txn.Invalid.Recode(err)
	}
	return nil
}

func checkHoldsOnly(files vfs.FS, path string, ours ...string) error {
	names, err := files.List(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("cannot restore into %s: %w", path, err)
	}
	for _, name := range names {
		if name != "lost+found" && !strings.HasPrefix(name, ".") && !slices.Contains(ours, name) {
			return fmt.Errorf("%s is not empty (it holds %q), and a restore replaces nothing; name a new directory", path, name)
		}
	}
	return nil
}

// Fill has build make a data directory in a draft, and makes that the contents of
// the vacant directory at path. If build fails, nothing is left behind.
func Fill(files vfs.FS, path string, build func(draft string) error) (err error) {
	d := newUnlockedDir(files, path)
	made := d.missingDirs()
	if err := d.acquire(); err != nil {
		return txn.Invalid.Recode(err)
	}
	defer func() { err = errors.Join(err, d.Close()) }()
	if err := CheckVacant(files, path); err != nil {
		return err
	}
	if err := d.startDraft(); err != nil {
		return err
	}
	err = build(d.join(draftDir))
	if err == nil {
		err = checkHoldsOnly(files, path, lockFile, incomingDir)
	}
	if err != nil {
		return errors.Join(err, d.discardDraft(made))
	}
	return d.publishDraft()
}

// missingDirs returns the directory and those of its parents that do not exist,
// deepest first.
func (d *Dir) missingDirs() (missing []string) {
	for path := d.fs.PathJoin(d.path); !slices.Contains(missing, path); path = d.fs.PathDir(path) {
		if _, err := d.fs.Stat(path); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		missing = append(missing, path)
	}
	return missing
}

// startDraft clears what an interrupted restore has left. The old draft goes last,
// because it is what tells the rest from a node's files.
func (d *Dir) startDraft() error {
	if err := d.removeAll(draftContents...); err != nil {
		return err
	}
	if err := d.syncDir(d.path); err != nil {
		return err
	}
	if err := d.removeAll(draftDir); err != nil {
		return err
	}
	return d.create(d.join(draftDir))
}

func (d *Dir) discardDraft(made []string) error {
	if err := d.removeAll(incomingDir, lockFile); err != nil {
		return err
	}
	for _, path := range made {
		_ = d.guard.FS.Remove(path) // it stays if somebody has put something in it
	}
	return nil
}

func (d *Dir) publishDraft() error {
	for _, name := range slices.Concat(draftContents, []string{identityFile}) {
		drafted := d.fs.PathJoin(draftDir, name)
		// A node has no PEERS until it meets another, and only one store has Bolt files.
		optional := name == peersFile || name == boltDir
		if optional && !d.has(drafted) {
			continue
		}
		if err := d.fs.Rename(d.join(drafted), d.join(name)); err != nil {
			return err
		}
		if err := d.syncDir(d.path); err != nil {
			return err
		}
	}
	return d.removeAll(incomingDir)
}
