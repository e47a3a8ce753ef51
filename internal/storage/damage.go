package storage

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/txn"
)

const (
	faultFile = "FAULT"
	asideDir  = "damaged"
	// movingFile is the decision to set the files aside. While it exists, whoever
	// opens the directory finishes the move.
	movingFile = asideDir + "/MOVING"
)

// Damage is an error that says that a directory's files are not what was written.
type Damage struct {
	path  string
	cause error
}

func (d *Damage) Error() string {
	return fmt.Sprintf("the data directory %s is damaged, so this node will not serve; its groups go on if their other replicas are a majority: %v", d.path, d.cause)
}

func (d *Damage) Unwrap() error { return d.cause }

// IsDamage reports whether err holds a Damage.
func IsDamage(err error) bool {
	_, ok := errors.AsType[*Damage](err)
	return ok
}

// writeError is a failure to write, which says nothing about what was written before.
type writeError struct{ error }

func (e writeError) Unwrap() error { return e.error }

// Damaged describes a failure to use the directory's files. It is a Damage unless
// the files may well be sound.
func (d *Dir) Damaged(cause error) error {
	if displaced := d.CheckInPlace(); displaced != nil {
		return displaced // the files that seem damaged are not this node's
	}
	switch {
	case IsDamage(cause):
		return cause
	case circumstantial(cause):
		return fmt.Errorf("cannot use the data directory %s: %w", d.path, cause)
	}
	return &Damage{d.path, cause}
}

// circumstantial reports whether err blames the machine, the cluster or this build.
func circumstantial(err error) bool {
	_, unwritten := errors.AsType[writeError](err)
	errno, system := errors.AsType[syscall.Errno](err)
	coded, isCoded := errors.AsType[*txn.Error](err)
	newer := errors.Is(err, ErrNewerFormat)
	return unwritten || newer || system && !errors.Is(errno, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) ||
		errors.Is(err, context.Canceled) || isCoded && coded.Code != txn.Invalid && coded.Code != txn.Internal
}

// Remember makes the engines refuse to open again if err is a Damage. A start
// reads few of the files, and would otherwise serve until it met the damage anew.
func (d *Dir) Remember(err error) error {
	if damage, ok := errors.AsType[*Damage](err); ok && !d.has(faultFile) {
		return d.replace(faultFile, fmt.Appendf(nil, "%.1000s\n", damage.cause))
	}
	return nil
}

func (d *Dir) recall() error {
	text, err := d.read(faultFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return d.Damaged(err)
	}
	return &Damage{d.path, fmt.Errorf("an earlier run found %.1000q (remove %s to try the files again)", strings.TrimSpace(string(text)), d.join(faultFile))}
}

func (d *Dir) has(name string) bool {
	_, err := d.fs.Stat(d.join(name))
	return err == nil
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
	if err := errors.Join(f.Sync(), f.Close()); err != nil {
		return err
	}
	return d.finishSettingAside()
}

func (d *Dir) finishSettingAside() error {
	aside := d.AsidePath()
	// The new names are made durable before the old ones are durably gone.
	sync := func() error { return errors.Join(d.syncDir(aside), d.syncDir(d.path)) }
	if err := sync(); err != nil {
		return err
	}
	for _, name := range []string{logDir, dataDir, incomingDir, markFile, peersFile, faultFile, identityFile} {
		if err := d.fs.Rename(d.join(name), d.fs.PathJoin(aside, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if err := sync(); err != nil {
		return err
	}
	if err := d.fs.Remove(d.join(movingFile)); err != nil {
		return err
	}
	return d.syncDir(aside)
}
