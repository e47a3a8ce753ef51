//go:build linux

package storage

import (
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestAFailedWriteToABoltFileStopsTheNodeAndIsNotDamage(t *testing.T) {
	path := stoppedNode(t, BoltRaftStore)
	n, err := startNode(t, path, AnyRaftStore, 0)
	must(t, err)
	f, err := n.BoltFile(1)
	must(t, err)
	_, err = f.State()
	must(t, err)
	readOnly, err := os.Open(f.path)
	must(t, err)
	must(t, unix.Dup2(int(readOnly.Fd()), int(f.db.file.Fd())))
	must(t, readOnly.Close())

	err = f.Append(lastTestEntry+1, [][]byte{nil})
	expectError(t, err, "so this node has stopped")
	if IsDamage(n.dir.Damaged(err)) || n.Err() == nil || n.failure.Load() == nil {
		t.Fatalf("%v counts as damage, or was not reported", err)
	}
	n.stop()
	must(t, readBoltGroup(t, path))
}

func TestAReaderMovesNoAccessTimeOfAFile(t *testing.T) {
	past := time.Now().Add(-72 * time.Hour).Truncate(time.Second)
	for store := range otherStore {
		root := stoppedNode(t, store)
		var files []string
		must(t, filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
			must(t, err)
			if !info.IsDir() {
				files = append(files, path)
			}
			return os.Chtimes(path, past, past)
		}))
		_, err := walkStopped(root)
		must(t, err)
		for _, path := range files {
			var info unix.Stat_t
			must(t, unix.Stat(path, &info))
			if !time.Unix(info.Atim.Unix()).Equal(past) || !time.Unix(info.Mtim.Unix()).Equal(past) {
				t.Errorf("the times of %s have moved", path)
			}
		}
	}
}
