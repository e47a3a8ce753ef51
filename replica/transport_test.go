package replica

import (
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kvd-db/kvd/internal/codec"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

func TestARequestForAnotherClusterGroupOrNodeIsRefused(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		n := c.nodes[2]
		send := func(cluster txn.ClusterID, to txn.NodeID, group txn.GroupID) error {
			header := rpc.Header{Method: appendMethod.ID, Cluster: cluster, From: 3, To: to, Group: group}
			_, err := n.peers.Call(c.Context(), rpc.Request{Header: header, Body: codec.Encode(&appendRequest{Term: 99})})
			return err
		}
		for want, err := range map[string]error{
			"belongs to cluster":    send(testCluster+1, 2, testGroup),
			"is node 2, not 1":      send(testCluster, 1, testGroup),
			"no replica of group 2": send(testCluster, 2, testGroup+1),
		} {
			if !errors.Is(err, txn.NotSent) || !strings.Contains(err.Error(), want) || n.store.currentTerm() == 99 {
				c.Errorf("got %v in term %d, want a refusal saying %q", err, n.store.currentTerm(), want)
			}
		}
		c.must(send(testCluster, 2, testGroup))
		if n.store.currentTerm() != 99 {
			c.Fatal("the same request, rightly addressed, had no effect")
		}
	})
}

func TestRecordsThatRaftWouldPanicOnAreRefused(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		l := c.lead()
		c.converge()
		last, to := c.nodes[2].lastIndex(), l.instance.peer(2)
		for _, record := range []logRecord{
			{Index: last + 1, Term: l.term, Type: 77},
			{Index: last + 1, Term: l.term, Type: uint8(raft.LogConfiguration), Data: []byte{0xc1}},
			{Index: last + 5, Term: l.term},
		} {
			req := &appendRequest{Term: l.term, PrevIndex: last, PrevTerm: l.term, Commit: record.Index, Entries: []logRecord{record}}
			if _, err := appendMethod.Call(c.Context(), to, req); !errors.Is(err, txn.Invalid) {
				c.Errorf("%+v got %v, want Invalid", record, err)
			}
		}
		end := &snapshotEnd{Term: l.term, Record: snapshotRecord{Index: 2, Members: []byte{0xc1}}}
		if _, err := snapshotEndMethod.Call(c.Context(), to, end); !errors.Is(err, txn.Invalid) {
			c.Errorf("a snapshot with unreadable members got %v, want Invalid", err)
		}
		c.converge()
	})
}

func TestAReturningFollowerCatchesUpWithoutABackOff(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		l := c.lead()
		c.crash(3)
		c.write(l, 100, 0)
		time.Sleep(25 * time.Second) // long enough for raft's own back-off to reach its limit
		n := c.start(3)
		c.within(electionTimeout, "the follower", func() bool { return n.toy.length.Load() == 100 })
		c.converge()
	})
}

func TestAppendsAreCappedInBytes(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		l := c.lead()
		c.network.isolate(3, true)
		c.write(l, 12, txn.ChunkBytes/5)
		var batched atomic.Bool
		c.network.drop(func(req rpc.Request) bool {
			if len(req.Body) > txn.ChunkBytes {
				c.Errorf("a request of %d bytes", len(req.Body))
			}
			batched.CompareAndSwap(false, len(req.Body) > txn.ChunkBytes/2)
			return false
		})
		c.network.isolate(3, false)
		c.converge()
		if !batched.Load() {
			c.Fatal("no request held several entries")
		}
	})
}

func TestAFollowerCommitsOnlyWhatARequestHasChecked(t *testing.T) {
	run(t, layout{voters: 3}, func(c *cluster) {
		c.network.drop(func(req rpc.Request) bool {
			if req.Method == appendMethod.ID {
				if q, err := codec.Decode[appendRequest](req.Body); err != nil || q.Commit > q.PrevIndex+Index(len(q.Entries)) {
					c.Errorf("request %+v commits entries that it does not check (%v)", q, err)
				}
			}
			return false
		})
		c.network.isolate(3, true)
		c.write(c.lead(), 100, 0)
		c.network.isolate(3, false)
		c.converge()
	})
}

func TestPipeliningIsDeclined(t *testing.T) {
	if _, err := new(instance).AppendEntriesPipeline("2", "2"); !errors.Is(err, raft.ErrPipelineReplicationNotSupported) {
		t.Fatalf("got %v", err)
	}
}
