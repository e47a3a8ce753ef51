package storage

import (
	"errors"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// buildNode makes the smallest data directory that can be opened again.
func buildNode(files vfs.FS) func(string) error {
	return func(path string) error {
		d, err := OpenDir(files, path)
		if err != nil {
			return err
		}
		defer func() { _ = d.Close() }()
		if err := WriteIdentity(d, &testIdentity{"restored"}); err != nil {
			return err
		}
		e, err := d.OpenEngines(true, Sizes{Cache: 1 << 20, Memtable: 1 << 20}, slog.New(slog.DiscardHandler), func(error) {})
		if err != nil {
			return err
		}
		return e.Close()
	}
}

func TestARestoreTouchesOnlyItsOwnDirectory(t *testing.T) {
	path := t.TempDir()
	for _, name := range []string{"lost+found", ".snapshot"} {
		must(t, os.Mkdir(filepath.Join(path, name), 0o700))
	}
	// Permissions would not stop a test that runs as root.
	confined := errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if inside, _ := filepath.Rel(path, op.Path); !filepath.IsLocal(inside) {
			return syscall.EACCES
		}
		return nil
	}))
	before, err := os.Stat(path)
	must(t, err)
	must(t, Fill(confined, path, buildNode(confined)))
	after, err := os.Stat(path)
	must(t, err)
	names, err := vfs.Default.List(path)
	must(t, err)
	slices.Sort(names)
	if want := []string{".snapshot", identityFile, lockFile, markFile, dataDir, logDir, "lost+found"}; !slices.Equal(names, want) || !os.SameFile(before, after) {
		t.Fatalf("the directory was replaced, or holds %v", names)
	}
	expectError(t, Fill(confined, path, buildNode(confined)), "not empty")
}

func TestAnInterruptedRestoreIsWholeOrRefused(t *testing.T) {
	for steps, done := 0, false; !done; steps++ {
		files, built, left := vfs.NewCrashableMem(), false, steps
		failing := errorfs.Wrap(files, errorfs.InjectorFunc(func(errorfs.Op) error {
			if built {
				left--
			}
			if left < 0 {
				return syscall.EIO
			}
			return nil
		}))
		done = Fill(failing, testPath, func(draft string) error {
			defer func() { built = true }()
			return buildNode(files)(draft)
		}) == nil
		for _, kept := range []int{0, 50, 100} {
			after := files.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: kept, RNG: rand.New(rand.NewPCG(uint64(steps), 1))})
			d, err := OpenDir(after, testPath)
			if !done && errors.Is(err, errUnfinishedRestore) {
				must(t, Fill(after, testPath, buildNode(after)))
				d, err = OpenDir(after, testPath)
			}
			must(t, err)
			if id, err := ReadIdentity[testIdentity](d); id == nil {
				t.Fatalf("after %d steps the directory passes for new: %v", steps, err)
			}
			_, err = openEngines(t, d, false)
			must(t, err)
		}
	}
}
