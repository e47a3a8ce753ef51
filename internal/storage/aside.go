package storage

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// A damaged node rejoins its cluster as a new one. Its files are set aside and not
// deleted, since they may be the best copy of something.
const (
	asideDir = "damaged"
	// movingFile is the decision to set the files aside. While it exists, whoever
	// opens the directory finishes the move.
	movingFile = asideDir + "/MOVING"
)

// AsidePath is where SetAside puts the files.
func (d *Dir) AsidePath() string { return d.join(asideDir) }

// CanSetAside refuses if the files of an earlier damage are still there.
func (d *Dir) CanSetAside() error {
	names, err := d.fs.List(d.AsidePath())
	if len(names) > 0 {
		return fmt.Errorf("%s holds the files of an earlier damage; move or remove it", d.AsidePath())
	} else if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// SetAside makes the directory a new one, and keeps its files in AsidePath. The
// engines must be closed.
func (d *Dir) SetAside() error {
	if err := d.CanSetAside(); err != nil {
		return err
	}
	if err := d.create(d.AsidePath()); err != nil {
		return err
	}
	f, err := d.fs.Create(d.join(movingFile), vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	if err := syncAndClose(f); err != nil {
		return err
	}
	return d.finishSettingAside()
}

func (d *Dir) finishSettingAside() error {
	aside := d.AsidePath()
	if err := d.syncMoves(); err != nil {
		return err
	}
	for _, name := range []string{logDir, dataDir, incomingDir, markFile, peersFile, faultFile, identityFile} {
		err := d.fs.Rename(d.join(name), d.fs.PathJoin(aside, name))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if err := d.syncMoves(); err != nil {
		return err
	}
	if err := d.fs.Remove(d.join(movingFile)); err != nil {
		return err
	}
	return d.syncDir(aside)
}

// syncMoves makes the files' new names durable before the old names are durably gone.
func (d *Dir) syncMoves() error {
	if err := d.syncDir(d.AsidePath()); err != nil {
		return err
	}
	return d.syncDir(d.path)
}
