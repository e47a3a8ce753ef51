package storage

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"syscall"

	"github.com/kvd-db/kvd/txn"
)

// faultFile describes the damage that an earlier run found.
const faultFile = "FAULT"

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
	errno, fromSystem := errors.AsType[syscall.Errno](err)
	blamesSystem := fromSystem && !errors.Is(errno, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission)
	coded, isCoded := errors.AsType[*txn.Error](err)
	blamesCluster := isCoded && coded.Code != txn.Invalid && coded.Code != txn.Internal
	return unwritten || blamesSystem || blamesCluster || errors.Is(err, ErrNewerFormat) || errors.Is(err, context.Canceled)
}

// Remember makes the engines refuse to open again if err is a Damage. A start
// reads few of the files, and would otherwise serve until it met the damage anew.
func (d *Dir) Remember(err error) error {
	if damage, ok := errors.AsType[*Damage](err); ok && !d.has(faultFile) {
		return d.replace(faultFile, fmt.Appendf(nil, "%.1000s\n", damage.cause))
	}
	return nil
}

// rememberedDamage returns the Damage that an earlier run passed to Remember, if any.
func (d *Dir) rememberedDamage() error {
	text, err := d.read(faultFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return d.Damaged(err)
	}
	return &Damage{d.path, fmt.Errorf("an earlier run found %.1000q (remove %s to try the files again)", strings.TrimSpace(string(text)), d.join(faultFile))}
}
