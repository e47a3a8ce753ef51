package storage

import (
	"errors"
	"fmt"
	"io/fs"
)

// A damaged node rejoins its cluster as a new one. Its files are set aside and not
// deleted, since they may be the best copy of something.
const (
	asideDir = "damaged"
	// movingFile is the decision to set the files aside. While it exists, whoever
	// opens the directory finishes the move.
	movingFile = asideDir + "/MOVING"
	// movingBoltFile takes its place in a directory with the Bolt store. The first
	// release finishes a move even in a format that it does not know, and would then
	// take the directory for new.
	movingBoltFile = asideDir + "/MOVING-BOLT"
)

func (d *Dir) isBeingSetAside() bool { return d.has(movingFile) || d.has(movingBoltFile) }

func (d *Dir) movingPath() string {
	if d.raftStore == BoltRaftStore {
		return d.join(movingBoltFile)
	}
	return d.join(movingFile)
}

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

// SetAside makes the directory a new one with the same Raft store, and keeps its
// files in AsidePath. The engines must be closed.
func (d *Dir) SetAside() error {
	if err := d.CanSetAside(); err != nil {
		return err
	}
	if err := d.create(d.AsidePath()); err != nil {
		return err
	}
	if err := d.createEmpty(d.movingPath()); err != nil {
		return err
	}
	return d.finishSettingAside()
}

func (d *Dir) finishSettingAside() error {
	if err := d.syncMoves(); err != nil {
		return err
	}
	if err := d.moveAside(logDir, dataDir, incomingDir, markFile, peersFile, faultFile); err != nil {
		return err
	}
	var err error
	if d.raftStore == BoltRaftStore {
		err = d.setBoltAside()
	} else {
		err = d.moveAside(identityFile)
	}
	if err != nil {
		return err
	}
	if err := d.syncMoves(); err != nil {
		return err
	}
	if err := d.fs.Remove(d.movingPath()); err != nil {
		return err
	}
	return d.syncDir(d.AsidePath())
}

func (d *Dir) moveAside(names ...string) error {
	for _, name := range names {
		err := d.fs.Rename(d.join(name), d.fs.PathJoin(d.AsidePath(), name))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// setBoltAside copies IDENTITY instead of moving it, and then replaces it with a blank
// one. So the directory is never without the record of its format and its store.
func (d *Dir) setBoltAside() error {
	if err := d.moveAside(boltDir); err != nil {
		return err
	}
	kept := d.fs.PathJoin(asideDir, identityFile)
	if d.has(identityFile) && !d.has(kept) {
		text, err := d.read(identityFile)
		if err != nil {
			return err
		}
		if err := d.replace(kept, text); err != nil {
			return err
		}
	}
	if err := d.syncMoves(); err != nil {
		return err
	}
	return WriteIdentity[struct{}](d, nil)
}

// syncMoves makes the files' new names durable before the old names are durably gone.
func (d *Dir) syncMoves() error {
	if err := d.syncDir(d.AsidePath()); err != nil {
		return err
	}
	return d.syncDir(d.path)
}
