package storage

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/txn"
)

func walkStopped(path string) (entries []string, err error) {
	d, err := OpenStoppedDir(path)
	if err != nil {
		return nil, err
	}
	err = d.WalkEntries(func(group txn.GroupID, index uint64, record []byte) error {
		entries = append(entries, fmt.Sprintf("%d/%d %s", group, index, record))
		return nil
	})
	return entries, errors.Join(err, d.Close())
}

func TestAReaderFindsEveryEntryAndChangesNothing(t *testing.T) {
	for store := range otherStore {
		path, killed := t.TempDir(), t.TempDir()
		n, err := startNode(t, path, store, 0)
		must(t, err)
		var want []string
		for _, group := range []txn.GroupID{2, 10, 300} {
			n.addGroup(group, 4)
			for index := uint64(2); index <= 4; index++ {
				want = append(want, fmt.Sprintf("%d/%d %s", group, index, testRecord(index)))
			}
		}
		n.addGroup(5, 0)
		must(t, os.CopyFS(killed, os.DirFS(path)))
		must(t, os.Remove(filepath.Join(killed, lockFile)))
		n.stop()
		for _, path := range []string{path, killed} {
			expectUnchanged(t, path, func() {
				got, err := walkStopped(path)
				if err != nil || !slices.Equal(got, want) {
					t.Errorf("%s: found %.12q, %v", store, got, err)
				}
			})
		}
	}
}

func TestAReaderCannotWriteAndPassesOnItsOwnError(t *testing.T) {
	for store := range otherStore {
		d, err := OpenStoppedDir(stoppedNode(t, store))
		must(t, err)
		if identity, err := ReadIdentity[testIdentity](d); identity == nil || d.RaftStore() != store {
			t.Errorf("got %v and the store %q: %v", identity, d.RaftStore(), err)
		}
		expectError(t, WriteIdentity(d, &testIdentity{}), "only for reading")
		enough := errors.New("enough")
		if err := d.WalkEntries(func(txn.GroupID, uint64, []byte) error { return enough }); !errors.Is(err, enough) || IsDamage(err) {
			t.Errorf("got %v", err)
		}
		must(t, d.Close())
	}
}

func TestAReaderRefusesWhatIsNotASoundDirectory(t *testing.T) {
	empty := t.TempDir()
	expectUnchanged(t, empty, func() {
		_, err := walkStopped(empty)
		expectError(t, err, "not a kvd data directory")
		_, err = walkStopped(filepath.Join(empty, "missing"))
		expectError(t, err, "reading the data directory")
	})
	path := stoppedNode(t, BoltRaftStore)
	must(t, os.Truncate(filepath.Join(path, boltDir, "1.db"), 3*boltPageBytes))
	expectUnchanged(t, path, func() {
		if _, err := walkStopped(path); !IsDamage(err) {
			t.Errorf("got %v", err)
		}
	})
}

func TestAReaderAndANodeExcludeEachOther(t *testing.T) {
	const inUse = "in use by another kvd"
	const variable = "KVD_TEST_OPEN"
	if role, path, isChild := strings.Cut(os.Getenv(variable), ":"); isChild {
		var err error
		if role == "reader" {
			_, err = OpenStoppedDir(path)
		} else {
			_, err = OpenDir(vfs.Default, path)
		}
		expectError(t, err, inUse)
		return
	}
	path := stoppedNode(t, SharedRaftStore)
	expectRefusedElsewhere := func(role string) {
		child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), variable+"="+role+":"+path)
		if output, err := child.CombinedOutput(); err != nil {
			t.Errorf("a %s in another process was not refused: %s", role, output)
		}
	}

	// Each refusal within the process comes first, since it must not cost the lock.
	node, err := OpenDir(vfs.Default, path)
	must(t, err)
	_, err = OpenStoppedDir(path + "/.")
	expectError(t, err, inUse)
	expectRefusedElsewhere("reader")
	must(t, node.Close())

	reader, err := OpenStoppedDir(path)
	must(t, err)
	_, err = OpenDir(vfs.Default, path)
	expectError(t, err, inUse)
	expectRefusedElsewhere("node")
	must(t, reader.Close())
}
