package faults

import (
	"io"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/storage"
)

// find lists node 1's files that match a pattern within its directory, oldest first.
func (w *world) find(pattern string) (paths []string) {
	w.Helper()
	dir := path.Join(sim.Dir, path.Dir(pattern))
	names, err := w.Node(1).Files().List(dir)
	w.must(err)
	for _, name := range names {
		if matches, _ := path.Match(path.Base(pattern), name); matches {
			paths = append(paths, path.Join(dir, name))
		}
	}
	if len(paths) == 0 {
		w.Fatalf("no file is named %s among %s", pattern, names)
	}
	slices.Sort(paths)
	return paths
}

func (w *world) contents(name string) []byte {
	f, err := w.Node(1).Files().Open(name)
	w.must(err)
	data, err := io.ReadAll(f)
	w.must(err)
	w.must(f.Close())
	return data
}

// flip changes a byte in place, so that a reader with the file open sees it.
func (w *world) flip(name string) {
	data := w.contents(name)
	if len(data) == 0 {
		return
	}
	f, err := w.Node(1).Files().OpenReadWrite(name, vfs.WriteCategoryUnspecified)
	w.must(err)
	w.must(errOf(f.WriteAt([]byte{data[len(data)/2] ^ 0x10}, int64(len(data)/2))))
	w.must(f.Close())
}

func (w *world) cut(name string) {
	data := w.contents(name)
	f, err := w.Node(1).Files().Create(name, vfs.WriteCategoryUnspecified)
	w.must(err)
	w.must(errOf(f.Write(data[:len(data)/2])))
	w.must(f.Close())
}

func (w *world) remove(name string) { w.must(w.Node(1).Files().Remove(name)) }

// populate leaves tables and a log in use in node 1's engines, and the logs cut.
func (w *world) populate() {
	for range 4 {
		w.addRows(24)
		w.increment(w.db)
		time.Sleep(500 * time.Millisecond)
	}
	for range 3 {
		w.increment(w.db)
		time.Sleep(time.Second)
	}
}

func smallCache() sim.Config {
	config := twoShards()
	config.Tuning.SnapshotBytes, config.Tuning.Sizes = 256<<10, storage.Sizes{Cache: 1 << 20, Memtable: 1 << 20}
	return config
}

// outlive reads everything, with node 1 leading if it can. That node must say
// what is wrong, or else prove to be a faithful replica.
func (w *world) outlive(complaint error) error {
	n := w.Node(1)
	for round := 0; complaint == nil && round < 4; round++ {
		time.Sleep(time.Second)
		if err := w.read(w.db); err != nil {
			w.Errorf("a read failed although a majority is sound: %v", err)
		}
		complaint = n.Err()
	}
	if complaint == nil {
		err := w.Check(w.within(5 * time.Second))
		if complaint = n.Err(); complaint == nil {
			w.must(err)
		}
	}
	w.Logf("the node says: %.300v", complaint)
	if complaint != nil {
		if text := complaint.Error(); !strings.Contains(text, "damaged") || !strings.Contains(text, sim.Dir) {
			w.Error("that does not name the damage")
		}
		n.Crash()
	}
	w.increment(w.db)
	w.verify()
	return complaint
}

func TestFilesDamagedWhileStopped(t *testing.T) {
	harms := map[string]func(*world, string){"flipped": (*world).flip, "cut": (*world).cut, "removed": (*world).remove}
	for _, pattern := range []string{
		"IDENTITY", "MARK", "log/*.log", "log/*.sst", "log/MANIFEST-*", "log/OPTIONS-*", "log/marker.*",
		"data/*.sst", "data/MANIFEST-*", "data/OPTIONS-*", "data/marker.*",
	} {
		for name, harm := range harms {
			if strings.Contains(pattern, "marker") && name != "removed" {
				continue // they are empty
			}
			sample(t, pattern+"/"+name, func(t *testing.T) {
				virtual(t, smallCache(), func(w *world) {
					w.populate()
					w.Node(1).Crash()
					for _, file := range w.find(pattern) {
						harm(w, file)
					}
					// Damage elsewhere may be in bytes that nothing needs any more.
					if w.outlive(w.Node(1).Start(w.ctx)) == nil && (pattern == "IDENTITY" || pattern == "log/*.log" || pattern == "data/*.sst") {
						w.Error("the damage went unnoticed")
					}
				})
			})
		}
	}
}

func TestATableDamagedWhileRunning(t *testing.T) {
	virtual(t, smallCache(), func(w *world) {
		w.populate()
		for _, file := range w.find("data/*.sst") {
			w.flip(file)
		}
		if w.outlive(nil) == nil {
			w.Error("the damage went unnoticed")
		}
	})
}
