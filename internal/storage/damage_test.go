package storage

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/kvd-db/kvd/txn"
)

func TestOnlyBadFilesAreDamage(t *testing.T) {
	d, _ := newDir(t)
	for cause, want := range map[error]bool{
		errors.New("checksum mismatch"):                       true,
		&fs.PathError{Err: syscall.ENOENT}:                    true,
		&fs.PathError{Err: syscall.ENOSPC}:                    false,
		&fs.PathError{Err: syscall.EACCES}:                    false,
		&fs.PathError{Err: syscall.EMFILE}:                    false,
		writeError{errors.New("no")}:                          false,
		txn.WrongCluster.Errorf("removed"):                    false,
		fmt.Errorf("in other words: %w", ErrNewerFormat):      false,
		errors.New(`the key "use a newer kvd" is unreadable`): true,
		errors.New("format major version: checksum mismatch"): true,
	} {
		err := d.Damaged(fmt.Errorf("group 1: %w", cause))
		must(t, d.Remember(err))
		if IsDamage(err) != want || IsDamage(d.rememberedDamage()) != want {
			t.Errorf("%v: got %v, and then %v", cause, err, d.rememberedDamage())
		}
		must(t, d.fs.RemoveAll(d.join(faultFile)))
	}
}

func TestSettingAsideLosesNothingToAPowerCut(t *testing.T) {
	names := []string{identityFile, markFile, faultFile, logDir + "/1", dataDir + "/1"}
	for steps, done := 0, false; !done; steps++ {
		d, files := newDir(t)
		must(t, d.create(d.join(logDir)))
		must(t, d.create(d.join(dataDir)))
		for _, name := range names {
			must(t, d.replace(name, []byte(name)))
		}
		must(t, d.syncDir(d.join(logDir)))
		must(t, d.syncDir(d.join(dataDir)))
		left := steps
		d.fs = errorfs.Wrap(files, errorfs.InjectorFunc(func(errorfs.Op) error {
			left--
			if left < 0 {
				return syscall.EIO
			}
			return nil
		}))
		done = d.SetAside() == nil
		for _, kept := range []int{0, 100} {
			after, err := OpenDamagedDir(files.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: kept, RNG: rand.New(rand.NewPCG(1, 1))}), testPath)
			must(t, err)
			place := ""
			if done || after.CanSetAside() != nil {
				place = asideDir + "/"
				expectError(t, after.SetAside(), "earlier damage")
				if e, err := after.readEnvelope(); e != nil || err != nil {
					t.Fatalf("after %d steps the directory is not new: %v", steps, err)
				}
			}
			for _, name := range names {
				if text, err := after.read(place + name); string(text) != name {
					t.Fatalf("after %d steps %s holds %q: %v", steps, place+name, text, err)
				}
			}
		}
	}
}
