package faults

import (
	"fmt"
	"io"
	"path"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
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

// setAside reports whether node 1 has moved damaged files out of the way.
func (w *world) setAside() bool { return errOf(w.Node(1).Files().Stat(sim.Dir+"/damaged")) == nil }

// refused starts node 1, which must stop, say why, and keep its files in place.
func (w *world) refused(why string) {
	w.Helper()
	err := w.Node(1).Start(w.ctx)
	if err == nil || !strings.Contains(err.Error(), "is damaged") || !strings.Contains(err.Error(), why) {
		w.Fatalf("the start returned %v, want %q", err, why)
	}
	w.find("log/MANIFEST-*")
}

// awaitRefill waits until a new node has taken node 1's place in every group.
func (w *world) awaitRefill() {
	w.Helper()
	w.must(w.Await(w.ctx, func(s *wire.StatusReply) error {
		for _, g := range slices.Concat(s.Shards, s.Coordinators, []wire.GroupStatus{s.Catalog}) {
			if !slices.Equal(g.Replicas, []txn.NodeID{2, 3, 4}) || len(g.Target) > 0 || len(s.Nodes) != 3 {
				return fmt.Errorf("%s is on %v, of %d nodes", g.Name, g.Replicas, len(s.Nodes))
			}
		}
		return nil
	}))
	w.find("damaged/data/*")
}

// reportedDamage reads everything, with node 1 leading if it can, and returns the error
// that node 1 fails with. If it does not fail, its replicas must hash like the others.
func (w *world) reportedDamage() (failure error) {
	n := w.Node(1)
	for round := 0; failure == nil && round < 4; round++ {
		time.Sleep(time.Second)
		if err := w.read(w.db); err != nil {
			w.Errorf("a read failed although a majority is sound: %v", err)
		}
		failure = n.Err()
	}
	if failure == nil {
		err := w.Check(w.within(5 * time.Second))
		failure = n.Err()
		if failure == nil {
			w.must(err)
			return nil
		}
	}
	if text := failure.Error(); !strings.Contains(text, "is damaged") || !strings.Contains(text, sim.Dir) {
		w.Errorf("the node does not name the damage: %.300s", text)
	}
	synctest.Wait() // The node records the damage on its disk.
	return failure
}

// recoverFromDamage reports whether node 1 notices damage, at its start or later. If so, it
// must come back as a new node.
func (w *world) recoverFromDamage() (noticed bool) {
	noticed = w.setAside()
	if !noticed && w.reportedDamage() != nil {
		w.Node(1).Crash()
		w.must(w.Node(1).Start(w.ctx))
		noticed = true
	}
	if noticed {
		w.awaitRefill()
	}
	w.increment(w.db)
	w.verify()
	return noticed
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
					w.must(w.Node(1).Start(w.ctx))
					// Damage elsewhere may be in bytes that nothing needs any more.
					if !w.recoverFromDamage() && (pattern == "IDENTITY" || pattern == "log/*.log" || pattern == "data/*.sst") {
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
		if !w.recoverFromDamage() {
			w.Error("the damage went unnoticed")
		}
	})
}

// Only nodes 1 and 3 have the last commit, and node 3 is down.
func TestADamagedNodeRejoinsOnlyWhenItIsNotNeeded(t *testing.T) {
	virtual(t, twoShards(), func(w *world) {
		w.Node(2).Crash()
		w.increment(w.db)
		w.Node(1).Crash()
		w.Node(3).Crash()
		w.remove(sim.Dir + "/MARK")
		if err := w.Node(1).StartWithoutJoining(w.ctx); !storage.IsDamage(err) {
			w.Fatalf("without nodes to join, the start returned %v", err)
		}
		w.refused("no other node of --join is serving")
		w.must(w.Node(2).Start(w.ctx))
		w.refused("no live majority without it")

		w.must(w.Node(3).Start(w.ctx))
		w.must(w.Node(1).Start(w.ctx))
		w.awaitRefill()
		w.increment(w.db)
		w.verify()

		w.Node(1).Crash()
		w.remove(sim.Dir + "/MARK")
		w.refused("files of an earlier damage")
	})
}

// Nodes 2 and 3 serve, but nothing shows that they can refill the first shard.
func TestADamagedNodeRejoinsOnlyWhenEachGroupHasALeader(t *testing.T) {
	virtual(t, twoShards(), func(w *world) {
		w.increment(w.db)
		leaderless := w.Intercept(sim.Match{Group: 1}, sim.Drop)
		w.Node(1).Crash()
		w.remove(sim.Dir + "/MARK")
		w.refused("shard 1 has no leader without it")

		leaderless.Release()
		w.start(1)
		w.awaitRefill()
		w.verify()
	})
}

func TestADamagedNodeDoesNotRejoinAnotherCluster(t *testing.T) {
	for file, why := range map[string]string{"MARK": "belongs to cluster", "IDENTITY": "does not list this node"} {
		virtual(t, twoShards(), func(w *world) {
			w.Node(1).Crash()
			w.Node(2).Wipe()
			w.Node(3).Crash()
			w.must(w.Node(2).StartWithoutJoining(w.ctx))
			w.remove(sim.Dir + "/" + file)
			w.refused(why)
		})
	}
}
