package faults

import (
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/storage"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// The methods of package lineage.
const recallRun, announceRun rpc.MethodID = 46, 47

// image returns what a snapshot of a node's disk would hold.
func (w *world) image(id txn.NodeID) *vfs.MemFS {
	return w.Node(id).Files().CrashClone(vfs.CrashCloneCfg{})
}

// putBack gives a machine an image in place of its disk.
func (w *world) putBack(id txn.NodeID, image *vfs.MemFS) {
	w.Helper()
	w.Node(id).Wipe()
	files := w.Node(id).Files()
	w.must(errOf(vfs.Clone(image, files, sim.Dir, sim.Dir, vfs.CloneSync)))
	root, err := files.OpenDir("/")
	w.must(err)
	w.must(root.Sync())
	w.must(root.Close())
}

func (w *world) start(ids ...txn.NodeID) {
	w.Helper()
	for _, id := range ids {
		w.must(w.Node(id).Start(w.ctx))
	}
}

// advanceMarks commits for long enough that every peer has stored a later mark.
func (w *world) advanceMarks() {
	for range 6 {
		w.increment(w.db)
		time.Sleep(500 * time.Millisecond)
	}
}

func (w *world) saysRewound(err error) {
	w.Helper()
	if !storage.IsDamage(err) || !strings.Contains(err.Error(), "put back to an earlier state, or a copy of it has run elsewhere") {
		w.Fatalf("got %v", err)
	}
}

// exitsRewound waits for a running node to fail, and ends its process.
func (w *world) exitsRewound(id txn.NodeID) {
	w.Helper()
	time.Sleep(2 * time.Second)
	w.saysRewound(w.Node(id).Err())
	w.Node(id).Crash()
}

// Only nodes 1 and 2 have the last commit. With its image, node 1 would let node 3 lead.
func TestANodeThatIsPutBackDoesNotVote(t *testing.T) {
	images := map[string]func(*world) *vfs.MemFS{
		"of-a-stopped-node": func(w *world) *vfs.MemFS {
			w.must(w.Node(1).Stop(w.ctx))
			defer w.start(1)
			return w.image(1)
		},
		"of-a-running-node": func(w *world) *vfs.MemFS {
			defer w.advanceMarks()
			return w.image(1)
		},
	}
	starts := map[string]func(*world){
		"the-peer-starts-first": func(w *world) {
			w.start(3)
			w.saysRewound(w.Node(1).Start(w.ctx))
		},
		"the-image-starts-first": func(w *world) {
			w.start(1, 3)
			w.exitsRewound(1)
		},
	}
	for imageName, takeImage := range images {
		for startName, start := range starts {
			t.Run(imageName+"/"+startName, func(t *testing.T) {
				virtual(t, twoShards(), func(w *world) {
					image := takeImage(w)
					w.increment(w.db)
					time.Sleep(100 * time.Millisecond)
					w.Node(3).Crash()
					w.increment(w.db)
					w.Node(2).Crash()
					w.putBack(1, image)

					start(w)
					// It remembers that when the peer that told it is down.
					w.Node(3).Crash()
					w.saysRewound(w.Node(1).Start(w.ctx))

					w.start(2, 3, 1)
					w.awaitRefill()
					w.verify()
				})
			})
		}
	}
}

// Nothing tells node 1 that it has been put back, and it must still count for nothing.
func TestAPeerRefusesARunThatItHasNotAccepted(t *testing.T) {
	virtual(t, twoShards(), func(w *world) {
		image := w.image(1)
		w.advanceMarks()
		w.Node(3).Crash()
		w.increment(w.db)
		w.Node(2).Crash()
		w.putBack(1, image)
		unaware := w.Intercept(sim.Match{Methods: []rpc.MethodID{recallRun, announceRun}, From: 1}, sim.Drop)
		w.start(1, 3)
		if value, err := w.db.Get(w.within(10*time.Second), counters()[0]); err == nil {
			w.Fatalf("nodes 1 and 3 served %q, after %d increments", value, w.acknowledged.Load())
		}
		unaware.Release()
		w.exitsRewound(1)
		w.start(2)
		w.verify()
	})
}

func withSpare() sim.Config {
	config := twoShards()
	config.Spares = 1
	return config
}

func TestTheOriginalExitsOnceItsCopyHasRun(t *testing.T) {
	virtual(t, withSpare(), func(w *world) {
		w.must(w.Node(3).Stop(w.ctx))
		w.putBack(4, w.image(3))
		w.start(4)
		w.advanceMarks()
		err := w.Node(3).Start(w.ctx)
		w.saysRewound(err)
		if !strings.Contains(err.Error(), "which is running at n4") {
			w.Errorf("it does not say where the copy runs: %v", err)
		}
		w.Node(1).Crash() // The copy is now needed.
		w.increment(w.db)
		w.must(w.read(w.db))
	})
}

func TestAPausedNodeExitsOnceItsCopyHasRun(t *testing.T) {
	virtual(t, withSpare(), func(w *world) {
		time.Sleep(3 * time.Second) // Its mark comes to rest, so that the image is current.
		w.Node(3).Freeze()
		w.putBack(4, w.image(3))
		w.start(4)
		w.advanceMarks()
		w.Node(3).Thaw()
		w.exitsRewound(3)
		w.must(w.Node(4).Err())
		w.Node(1).Crash()
		w.increment(w.db)
		w.must(w.read(w.db))
	})
}

// Node 2 was down while node 3 went on, and would accept the copy's run.
func TestAStaleCopyDoesNotDisplaceTheNodeAtAPeerThatKnowsLess(t *testing.T) {
	virtual(t, withSpare(), func(w *world) {
		w.Node(2).Crash()
		image := w.image(3)
		w.advanceMarks()
		w.Node(3).Crash()
		w.start(2)
		w.putBack(4, image)
		w.saysRewound(w.Node(4).StartWithoutJoining(w.ctx))
		w.start(3)
		w.advanceMarks()
		w.must(w.Node(3).Err())
		w.verify()
	})
}

func TestAClusterThatIsPutBackWhole(t *testing.T) {
	t.Run("from-a-stop", func(t *testing.T) {
		virtual(t, twoShards(), func(w *world) {
			w.advanceMarks()
			increments := w.acknowledged.Load()
			var images []*vfs.MemFS
			for _, n := range w.Nodes() {
				w.must(n.Stop(w.ctx))
				images = append(images, w.image(n.ID()))
			}
			w.startAll()
			w.advanceMarks()
			for i, n := range w.Nodes() {
				w.putBack(n.ID(), images[i])
			}
			w.startAll()
			w.acknowledged.Store(increments)
			w.verify()
		})
	})
	t.Run("from-different-moments", func(t *testing.T) {
		virtual(t, twoShards(), func(w *world) {
			var images []*vfs.MemFS
			for _, n := range w.Nodes() {
				w.advanceMarks()
				images = append(images, w.image(n.ID()))
			}
			for i, n := range w.Nodes() {
				w.putBack(n.ID(), images[i])
			}
			w.start(3)
			w.saysRewound(w.Node(2).Start(w.ctx))

			// The manual's way out. Node 3 has the latest image, and so every commit.
			w.must(w.Node(3).Stop(w.ctx))
			for _, n := range w.Nodes() {
				w.must(n.Files().RemoveAll(sim.Dir + "/PEERS"))
				w.must(n.Files().RemoveAll(sim.Dir + "/FAULT"))
			}
			w.start(3, 2)
			w.increment(w.db)
			w.start(1)
			w.verify()
		})
	})
}
