package storage

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/kvd-db/kvd/txn"
)

var otherStore = map[RaftStore]RaftStore{SharedRaftStore: BoltRaftStore, BoltRaftStore: SharedRaftStore}

// realNode is an open directory on the real file system.
type realNode struct {
	*Engines
	t       *testing.T
	failure atomic.Pointer[error]
	stopped bool
}

func startNode(t *testing.T, path string, store RaftStore, openFiles int) (*realNode, error) {
	d, err := OpenDirWith(vfs.Default, path, store)
	if err != nil {
		return nil, err
	}
	identity, err := ReadIdentity[testIdentity](d)
	must(t, err)
	must(t, WriteIdentity(d, &testIdentity{"alice"}))
	n := &realNode{t: t}
	sizes := Sizes{Cache: 1 << 20, Memtable: 1 << 20, OpenFiles: openFiles}
	n.Engines, err = d.OpenEngines(identity == nil, sizes, slog.New(slog.DiscardHandler), func(err error) { n.failure.CompareAndSwap(nil, &err) })
	if err != nil {
		return nil, errors.Join(err, d.Close())
	}
	t.Cleanup(n.stop)
	return n, nil
}

func (n *realNode) stop() {
	if !n.stopped {
		n.stopped = true
		must(n.t, n.Close())
		must(n.t, n.dir.Close())
	}
}

func testRecord(index uint64) []byte { return fmt.Appendf(nil, "%-300d", index) }

// addGroup stores the entries from 2 through last, in whichever store the node has.
func (n *realNode) addGroup(group txn.GroupID, last uint64) (f *BoltFile) {
	var err error
	if n.RaftStore() == BoltRaftStore {
		f, err = n.CreateBoltFile(group, []byte("term and vote"), func(*pebble.Batch) error { return nil })
		must(n.t, err)
	}
	for index := uint64(2); index <= last; index++ {
		if f != nil {
			must(n.t, f.Append(index, [][]byte{testRecord(index)}))
		} else {
			must(n.t, n.Log.Set(Key(group, Entry, Number(index)...), testRecord(index), pebble.Sync))
		}
	}
	return f
}

const lastTestEntry = 30

// stoppedNode makes a directory in which group 1 has the entries through lastTestEntry.
func stoppedNode(t *testing.T, store RaftStore) (path string) {
	path = t.TempDir()
	n, err := startNode(t, path, store, 0)
	must(t, err)
	n.addGroup(1, lastTestEntry)
	n.stop()
	return path
}

func readFile(t *testing.T, path ...string) []byte {
	t.Helper()
	contents, err := os.ReadFile(filepath.Join(path...))
	must(t, err)
	return contents
}

// expectUnchanged fails if do changes a name, a byte or a modification time under root.
func expectUnchanged(t *testing.T, root string, do func()) {
	t.Helper()
	describe := func() map[string]string {
		files := make(map[string]string)
		must(t, filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
			must(t, err)
			files[path] = info.ModTime().String()
			if !info.IsDir() {
				files[path] += string(readFile(t, path))
			}
			return nil
		}))
		return files
	}
	before := describe()
	do()
	if !maps.Equal(before, describe()) {
		t.Fatal("the directory has changed")
	}
}

// recordedFormat reads IDENTITY as the first release does, before it looks at anything else.
func recordedFormat(t *testing.T, path string) int {
	t.Helper()
	var e struct{ Format int }
	must(t, json.Unmarshal(readFile(t, path, identityFile), &e))
	return e.Format
}

func TestTheRaftStoreIsRecordedAndAMismatchRefused(t *testing.T) {
	for _, c := range []struct {
		asked, made RaftStore
		identity    string
	}{
		{AnyRaftStore, SharedRaftStore, `{"format":1,"checksum":`},
		{SharedRaftStore, SharedRaftStore, `{"format":1,"checksum":`},
		{BoltRaftStore, BoltRaftStore, `{"format":2,"raft_store":"bolt","checksum":`},
	} {
		path := stoppedNode(t, c.asked)
		if text := readFile(t, path, identityFile); string(text[:len(c.identity)]) != c.identity {
			t.Errorf("asking for %q wrote %s", c.asked, text)
		}
		for _, again := range []RaftStore{AnyRaftStore, c.made} {
			n, err := startNode(t, path, again, 0)
			must(t, err)
			if n.RaftStore() != c.made {
				t.Errorf("a directory made with %q opened with %q", c.made, n.RaftStore())
			}
			n.stop()
		}
		refuseMismatch := func() {
			_, err := OpenDirWith(vfs.Default, path, otherStore[c.made])
			expectError(t, err, fmt.Sprintf("made with the Raft store %q, and cannot be used with %q", c.made, otherStore[c.made]))
			if IsDamage(err) {
				t.Errorf("%v counts as damage", err)
			}
		}
		expectUnchanged(t, path, refuseMismatch)
		must(t, os.WriteFile(filepath.Join(path, identityFile), []byte("damaged"), 0o600))
		expectUnchanged(t, path, refuseMismatch)
	}
}

func TestAnImpossibleRaftStoreIsRefusedBeforeAnythingIsMade(t *testing.T) {
	for store, want := range map[RaftStore]string{BoltRaftStore: "needs the real file system", "Bolt": `no Raft store named "Bolt"`} {
		files := vfs.NewMem()
		_, err := OpenDirWith(files, testPath, store)
		expectError(t, err, want)
		if names, _ := files.List("/"); len(names) > 0 {
			t.Errorf("it made %v", names)
		}
	}
}

func TestTheBoltStoreOutlastsAnInterruptedSettingAside(t *testing.T) {
	original := stoppedNode(t, BoltRaftStore)
	for _, identityIsLost := range []bool{false, true} {
		for steps, done := 0, false; !done; steps++ {
			path := t.TempDir()
			must(t, os.CopyFS(path, os.DirFS(original)))
			kept := []string{markFile, boltDir + "/1.db", identityFile}
			if identityIsLost {
				must(t, os.Remove(filepath.Join(path, identityFile)))
				kept = kept[:2]
			}
			d, err := OpenDamagedDir(vfs.Default, path)
			must(t, err)
			left := steps
			d.fs = errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
				if op.Kind.ReadOrWrite() == errorfs.OpIsWrite {
					left--
				}
				if left < 0 {
					return syscall.EIO
				}
				return nil
			}))
			done = d.SetAside() == nil
			must(t, d.Close())
			if _, err := os.Stat(filepath.Join(path, movingFile)); err == nil || !identityIsLost && recordedFormat(t, path) != BoltFormatVersion {
				t.Fatalf("after %d steps the first release would not refuse the directory", steps)
			}

			d, err = OpenDamagedDir(vfs.Default, path)
			must(t, err)
			if d.CanSetAside() == nil {
				must(t, d.SetAside())
			}
			identity, err := ReadIdentity[testIdentity](d)
			must(t, d.Close())
			if identity != nil || err != nil || d.RaftStore() != BoltRaftStore || recordedFormat(t, path) != BoltFormatVersion {
				t.Fatalf("after %d steps the directory is not a new one with the Bolt store: %v", steps, err)
			}
			for _, name := range kept {
				if string(readFile(t, path, asideDir, name)) != string(readFile(t, original, name)) {
					t.Fatalf("after %d steps %s was not kept", steps, name)
				}
			}
			if done {
				n, err := startNode(t, path, AnyRaftStore, 0)
				must(t, err)
				if n.addGroup(1, 2) == nil {
					t.Fatal("the node rejoined with the shared store")
				}
				n.stop()
			}
		}
	}
}

func TestARestoreCanMakeABoltDirectory(t *testing.T) {
	path := t.TempDir()
	must(t, Fill(vfs.Default, path, func(draft string) error {
		n, err := startNode(t, draft, BoltRaftStore, 0)
		must(t, err)
		n.addGroup(1, lastTestEntry)
		n.stop()
		return nil
	}))
	must(t, readBoltGroup(t, path))
}
