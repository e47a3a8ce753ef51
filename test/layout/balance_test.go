package layout

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvd-db/kvd/internal/cluster/balancer"
	"github.com/kvd-db/kvd/internal/failpoint"
	"github.com/kvd-db/kvd/internal/sim"
	"github.com/kvd-db/kvd/internal/tasks"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/kv"
	"github.com/kvd-db/kvd/txn"
)

// awaitStable returns once the layout has stood still for a while.
func (r *rig) awaitStable() *wire.StatusReply {
	r.Helper()
	var last txn.Version
	return r.await("the layout to stop changing", func(s *wire.StatusReply) bool {
		if s.Version == last && atRest(s) {
			return true
		}
		last = s.Version
		time.Sleep(faultTime)
		return false
	})
}

func TestShardsSplitBySizeAndMergeWhenEmptied(t *testing.T) {
	config := cluster(3, "t")
	config.Balance = &balancer.Settings{SplitBytes: 1 << 20, Sustain: 200 * time.Millisecond}
	config.History, config.Tuning.KeepOutcomes = time.Second, 2*time.Second
	runLong(t, config, func(r *rig) {
		r.split("x")
		r.fill("k", 96, 32<<10)
		r.await("splits", func(s *wire.StatusReply) bool { return len(s.Shards) > 3 })
		if s := r.awaitStable(); len(s.Shards) > 2+8 || !every(s, func(g wire.GroupStatus) bool { return g.Bytes <= 1<<20 }) {
			r.Fatalf("3 MiB made\n%s", describe(s))
		}
		r.audit()
		_, err := r.db.DeleteRange(r.ctx, kv.Prefix([]byte("k")))
		r.must(err)
		clear(r.want)
		r.await("merges", func(s *wire.StatusReply) bool { return len(s.Shards) <= 3 && len(s.Retired) == 0 })
		if s := r.awaitStable(); len(s.Shards) != 3 || string(s.Shards[1].Range.Start) != "t" || string(s.Shards[2].Range.Start) != "x" {
			r.Fatalf("the boundaries made by hand did not stay:\n%s", describe(s))
		}
		r.audit()
	})
}

func TestAShardSplitsUnderLoadAndMergesAfterIt(t *testing.T) {
	for name, keys := range map[string]int{"spread": 21, "one-hot-key": 1} {
		t.Run(name, func(t *testing.T) {
			config := cluster(3)
			config.Balance = &balancer.Settings{SplitRate: 50, Sustain: time.Second}
			runLong(t, config, func(r *rig) {
				r.fill("k", keys, 10)
				reads, stop := r.background(func(busy context.Context) error {
					for n := 0; tasks.Sleep(busy, 5*time.Millisecond); n++ {
						if _, err := r.db.Get(r.ctx, fmt.Appendf(nil, "k%04d", n%keys)); err != nil {
							return err
						}
					}
					return nil
				})
				time.Sleep(faultTime)
				if s := r.awaitStable(); (len(s.Shards) > 1) != (keys > 1) || len(s.Shards) > 4 {
					r.Errorf("reading %d keys made\n%s", keys, describe(s))
				}
				stop()
				r.must(reads())
				r.await("merges", shards(1))
				r.audit()
			})
		})
	}
}

func TestCoordinatorsGrowAndShareCommits(t *testing.T) {
	config := cluster(3, boundary)
	config.Spares, config.Balance = 1, &balancer.Settings{}
	var decided [8]atomic.Int32
	config.Failpoints = func(h sim.Hit) {
		if h.Point == failpoint.CoordinatorAfterDecide {
			decided[h.Group].Add(1)
		}
	}
	runLong(t, config, func(r *rig) {
		p := r.makePast()
		r.start(4)
		s := r.await("a second coordinator", func(s *wire.StatusReply) bool { return atRest(s) && len(s.Coordinators) == 2 })
		r.awaitStable()
		first, second := &decided[s.Coordinators[0].ID], &decided[s.Coordinators[1].ID]
		first.Store(0)
		// The client was connected before there was a second.
		for range 100 {
			r.put("x", "c", "o")
			time.Sleep(50 * time.Millisecond)
		}
		if first.Load() < 10 || second.Load() < 10 {
			r.Errorf("the coordinators decided %d and %d of 100 commits", first.Load(), second.Load())
		}
		r.checkPast(p)
	})
}

func TestGroupsSpreadAcrossZonesAndNodes(t *testing.T) {
	config := cluster(3, "d", boundary, "t")
	config.Spares, config.Zones, config.Balance = 3, []string{"a", "a", "a", "b", "c", "c"}, &balancer.Settings{}
	runLong(t, config, func(r *rig) {
		p := r.makePast()
		r.start(4, 5, 6)
		r.await("six nodes", func(s *wire.StatusReply) bool { return len(s.Nodes) == 6 })
		s := r.awaitStable()
		hosted := map[txn.NodeID]int{}
		for _, g := range groups(s) {
			var zones []string
			for _, id := range g.Replicas {
				zones = append(zones, s.Nodes[id-1].Zone)
				hosted[id]++
			}
			slices.Sort(zones)
			if !slices.Equal(zones, []string{"a", "b", "c"}) {
				r.Errorf("%s is in the zones %v", g.Name, zones)
			}
		}
		for _, a := range s.Nodes {
			for _, b := range s.Nodes {
				if a.Zone == b.Zone && hosted[a.ID] > hosted[b.ID]+1 {
					r.Errorf("nodes %d and %d have %d and %d replicas", a.ID, b.ID, hosted[a.ID], hosted[b.ID])
				}
			}
		}
		for _, id := range []txn.NodeID{2, 3} {
			r.c.Node(id).Crash()
		}
		r.await("leaders", atRest)
		r.checkPast(p)
	})
}

// tableBytes adds up the tables and blobs under dir. Engines keep their write-ahead
// logs for reuse, so those say nothing about the data.
func tableBytes(files vfs.FS, dir string) (size int64) {
	names, _ := files.List(dir) // files come and go meanwhile
	for _, name := range names {
		path := files.PathJoin(dir, name)
		info, err := files.Stat(path)
		switch {
		case err != nil:
		case info.IsDir():
			size += tableBytes(files, path)
		case strings.HasSuffix(name, ".sst") || strings.HasSuffix(name, ".blob"):
			size += info.Size()
		}
	}
	return size
}

func TestMovedDataFreesItsDisk(t *testing.T) {
	runLong(t, cluster(4), func(r *rig) {
		const size = 4 << 20
		r.load()
		r.fill("o", 64, size/64)
		r.split(boundary)
		r.must(r.c.Check(r.ctx)) // no commit has waited for node 3
		used := func() int64 { return tableBytes(r.c.Node(3).Files(), sim.Dir) }
		before := used()
		if before < size/2 {
			r.Fatalf("the node has only %d bytes", before)
		}
		// The parent's log still holds the writes, so both go.
		r.move(r.shardOf("o").ID, 3, 4)
		r.await("the versions to go", func(*wire.StatusReply) bool { return used() < before-size/2 })
		r.move(1, 3, 4)
		r.await("the log to go", func(*wire.StatusReply) bool { return used() < size/8 })
		r.audit()
	})
}
