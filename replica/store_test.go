package replica

import (
	"errors"
	"math"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/raft"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/internal/storage"
)

// idleOwner stands for a replica that does not lead.
type idleOwner struct{ t *testing.T }

func (o idleOwner) fail(err error)   { o.t.Error(err) }
func (o idleOwner) halt(err error)   { o.t.Fatal(err) }
func (idleOwner) leadsOthers() bool  { return false }
func (idleOwner) neededIndex() Index { return math.MaxUint64 }
func (idleOwner) spawn(func()) bool  { return false }

// spareStore loads the store of a group that raft does not run.
func (c *cluster) spareStore() *store {
	const group = testGroup + 1
	s := &store{durable: c.nodes[1].host.disk.raftStore(group), group: group, owner: idleOwner{c.T}}
	c.must(s.load())
	return s
}

func TestTheVoteIsOneWrite(t *testing.T) {
	run(t, layout{voters: 1}, func(c *cluster) {
		expectAfterCrash := func(term uint64, candidate string) {
			c.Helper()
			c.crash(1)
			c.start(1)
			gotTerm, _ := c.spareStore().GetUint64([]byte(keyVoteTerm))
			got, _ := c.spareStore().Get([]byte(keyVoteCandidate))
			if gotTerm != term || string(got) != candidate {
				c.Fatalf("the vote is for %q in term %d, want %q in term %d", got, gotTerm, candidate, term)
			}
		}
		s := c.spareStore()
		c.must(s.SetUint64([]byte(keyVoteTerm), 4))
		c.must(s.Set([]byte(keyVoteCandidate), []byte("2")))
		expectAfterCrash(4, "2")
		c.must(c.spareStore().SetUint64([]byte(keyVoteTerm), 5))
		expectAfterCrash(4, "2")
	})
}

func TestStoresReturnTheErrorsThatRaftComparesWith(t *testing.T) {
	run(t, layout{voters: 1}, func(c *cluster) {
		s := c.spareStore()
		c.must(s.StoreLogs([]*raft.Log{{Index: 5}, {Index: 6}, {Index: 7}}))
		c.must(s.DeleteRange(7, 7))
		c.must(s.GetLog(6, new(raft.Log)))
		for _, index := range []uint64{0, 4, 7} {
			if err := s.GetLog(index, new(raft.Log)); err != raft.ErrLogNotFound { //nolint:errorlint // as raft does
				c.Errorf("entry %d: %v", index, err)
			}
		}
		_, termErr := s.GetUint64([]byte(keyVoteTerm))
		_, candidateErr := s.Get([]byte(keyVoteCandidate))
		for _, err := range []error{termErr, candidateErr} {
			if err == nil || err.Error() != "not found" {
				c.Errorf("a missing key gave %v", err)
			}
		}
	})
}

func TestAStoppedStoreLeavesTheEngineAlone(t *testing.T) {
	run(t, layout{voters: 1}, func(c *cluster) {
		s := c.nodes[1].store
		c.stop(1)
		if err := s.GetLog(1, new(raft.Log)); err == nil {
			c.Fatal("an entry was read from a closed engine")
		}
	})
}

func TestAcknowledgedEntriesSurviveAPowerCutOnAllNodes(t *testing.T) {
	for name, l := range map[string]layout{"one": {voters: 1}, "three": {voters: 3}, "cut logs": {voters: 3, cutting: true}} {
		t.Run(name, func(t *testing.T) {
			run(t, l, func(c *cluster) {
				for range 2 {
					lead := c.lead()
					if l.cutting {
						c.cutPast(lead, lead.First())
					}
					c.write(lead, 10, 0)
					for _, n := range c.nodes {
						n.cutPower()
					}
					for _, id := range c.ids() {
						c.stop(id)
						c.start(id)
					}
					c.converge()
				}
			})
		})
	}
}

func TestARestartDoesNotReapply(t *testing.T) {
	run(t, layout{voters: 1}, func(c *cluster) {
		c.write(c.lead(), 5, 0)
		c.must(c.nodes[1].engines.Data.Flush())
		c.write(c.lead(), 2, 0)
		c.crash(1)
		n := c.start(1)
		c.converge()
		if n.toy.applied.Load() != 2 {
			c.Fatalf("%d commands were applied, want the 2 that were not flushed", n.toy.applied.Load())
		}
	})
}

func (c *cluster) expectNoStart(n *node, want string) {
	c.Helper()
	if err := c.launch(n); err == nil || !strings.Contains(err.Error(), want) {
		c.Fatalf("Start returned %v, want %q", err, want)
	}
}

func TestMissingStateDoesNotBootstrap(t *testing.T) {
	run(t, layout{voters: 1}, func(c *cluster) {
		c.write(c.lead(), 1, 0)
		c.stop(1)
		n := c.open(1, false)
		span := storage.GroupSpan(testGroup)
		c.must(n.engines.Log.DeleteRange(span.Start, span.End, nil))
		for range 2 {
			c.expectNoStart(n, "its Raft state is missing")
		}
	})
}

func TestDataBehindTheSnapshotDoesNotStart(t *testing.T) {
	run(t, layout{voters: 1, cutting: true}, func(c *cluster) {
		c.cutPast(c.lead(), 3)
		c.stop(1)
		n := c.open(1, false)
		c.must(n.engines.Data.Set(storage.Key(testGroup, storage.Applied), storage.Number(Index(2)), pebble.NoSync))
		c.expectNoStart(n, "its data ends at entry 2")
	})
}

func TestAnUnreadableEntryStopsTheNode(t *testing.T) {
	// Beyond the request that the leader has ready for a follower that is down.
	const damaged = 40
	for want, value := range map[string][]byte{
		"is unreadable":           {0xc1},
		"it is missing":           nil,
		"it has the unknown type": codec.Encode(&logRecord{Index: damaged, Type: 77}),
		"it calls itself entry 9": codec.Encode(&logRecord{Index: 9}),
	} {
		damage := func(c *cluster, n *node) {
			key := storage.Key(testGroup, storage.Entry, storage.Number(Index(damaged))...)
			c.must(n.engines.Log.Delete(key, pebble.Sync))
			if value != nil {
				c.must(n.engines.Log.Set(key, value, pebble.Sync))
			}
		}
		t.Run("at start/"+want, func(t *testing.T) {
			run(t, layout{voters: 1}, func(c *cluster) {
				c.write(c.lead(), damaged, 0)
				c.stop(1)
				n := c.open(1, false)
				damage(c, n)
				c.expectNoStart(n, "its Raft log is unreadable")
				c.expectFailure(n, want)
			})
		})
		t.Run("while leading/"+want, func(t *testing.T) {
			run(t, layout{voters: 3}, func(c *cluster) {
				c.stop(3)
				c.write(c.lead(), tailEntries+damaged, 0)
				damage(c, c.nodes[1])
				c.start(3)
				c.expectFailure(c.nodes[1], want)
				c.write(c.lead(2, 3), 1, 0)
			})
		})
	}
}

func TestANewerEntryFormatStopsTheNode(t *testing.T) {
	run(t, layout{voters: 1}, func(c *cluster) {
		l := c.lead()
		l.instance.raft.Apply([]byte{entryFormat + 1, 0x80}, 0)
		c.await("a failure", func() bool { return c.nodes[1].failure.Load() != nil })
		if err := *c.nodes[1].failure.Load(); !errors.Is(err, storage.ErrNewerFormat) {
			c.Errorf("%q would be taken for damage", err)
		}
		c.expectFailure(c.nodes[1], "it has format 2, and this kvd knows format 1; use a newer kvd")
		if l.Err() == nil || l.replica.appliedIndex() != l.First() {
			c.Fatal("the replica went on past the entry")
		}
	})
}
