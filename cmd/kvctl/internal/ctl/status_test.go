package ctl

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvd-db/kvd/internal/cli"
	"github.com/kvd-db/kvd/internal/cluster/health"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/rpc"
	"github.com/kvd-db/kvd/txn"
)

// restingCluster has every group on its first three nodes, and a factor of three.
func restingCluster(nodes, shards int) *wire.StatusReply {
	s := &wire.StatusReply{Cluster: 1, Replicas: 3, DeadAfter: 5 * time.Minute}
	for i := range nodes {
		s.Nodes = append(s.Nodes, wire.NodeStatus{ID: txn.NodeID(i + 1), Address: fmt.Sprintf("h:%d", i+1), State: "active", Live: true})
	}
	s.Catalog = wire.GroupStatus{ID: 1, Name: "the catalog", Leader: 1, Replicas: []txn.NodeID{1, 2, 3}[:min(nodes, 3)]}
	for i := range shards {
		g := s.Catalog
		g.ID, g.Name = txn.GroupID(i+7), fmt.Sprintf("shard %d", i+7)
		s.Shards = append(s.Shards, g)
	}
	return s
}

func statusText(t *testing.T, status *wire.StatusReply) string {
	var out strings.Builder
	p := NewPrinter(&out, Text)
	if err := p.Status(status); err != nil {
		t.Fatal(err)
	}
	if err := p.Flush(); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func TestStatusText(t *testing.T) {
	s := restingCluster(4, 2)
	s.Nodes[0].Open, s.Nodes[0].Zone = 2, "east"
	s.Nodes[1].DiskLow = true
	s.Nodes[2].Live, s.Nodes[2].Silent = false, time.Minute
	s.Shards[0].Range.End, s.Shards[0].Load = []byte("n\t"), wire.Load{Locks: 3, Waiting: 2, InDoubt: 1}
	s.Shards[1].Range.Start, s.Shards[1].Leader = []byte("n\t"), 0
	s.Catalog.Target = []txn.NodeID{1, 2, 4}
	const want = `cluster 0000000000000001: unavailable (down: node 3; short of disk: node 2; no working leader: shard 8; under-replicated: every group)
  electing a leader for shard 8
  node 3 has been down for 1m0s; waiting another 4m0s before replacing its 3 replicas
  catalog is moving to 1,2,4

NODE  ADDRESS  ZONE  STATE          REPLICAS  LEADS  OPEN TXNS
1     h:1      east  live           3         2      2
2     h:2      -     short of disk  3         0      0
3     h:3      -     down           3         0      -
4     h:4      -     live           0         0      0

GROUP    KEYS              LEADER  REPLICAS  LOCKS  WAITING  IN DOUBT  STATE
shard 7  [start, "n\x09")  1       1,2,3     3      2        1         under-replicated
shard 8  ["n\x09", end)    none    1,2,3     -      -        -         unavailable
catalog  -                 1       1,2,3     0      0        0         under-replicated, moving to 1,2,4
`
	if got := statusText(t, s); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestStatusSaysWhatIsBeingDone(t *testing.T) {
	for _, c := range []struct {
		nodes           int
		down            []int
		draining, state string
		says            string
	}{
		{nodes: 1, state: "healthy", says: "the only copy; to survive its loss, add 2 nodes"},
		{nodes: 2, state: "degraded", says: "too few nodes can take replicas to keep 3 of each group; add 1 node"},
		{nodes: 3, down: []int{3}, state: "degraded", says: "its 2 replicas cannot be replaced"},
		{nodes: 4, down: []int{3}, state: "degraded", says: "down for 1h0m0s; replacing its 2 replicas"},
		{nodes: 4, down: []int{4}, state: "healthy", says: "holds nothing; if it is gone for good, run 'kvctl node remove 4'"},
		{nodes: 4, down: []int{2, 3}, state: "unavailable", says: "nothing can repair shard 7, catalog without a majority"},
		{nodes: 3, draining: "removing", state: "healthy", says: "removing node 3: 2 replicas left"},
		{nodes: 4, draining: "draining", state: "healthy", says: "node 4 is drained"},
		{nodes: 4, draining: "draining", down: []int{3}, state: "degraded", says: "add 1 node"},
	} {
		s := restingCluster(c.nodes, 1)
		for _, id := range c.down {
			s.Nodes[id-1].Live, s.Nodes[id-1].Silent = false, time.Hour
		}
		if c.draining != "" {
			s.Nodes[c.nodes-1].State = c.draining
		}
		if text := statusText(t, s); string(health.Of(s).State()) != c.state || !strings.Contains(text, c.says) {
			t.Errorf("%+v gave:\n%s", c, text)
		}
	}
}

func TestStatusOfALargeClusterIsShort(t *testing.T) {
	s := restingCluster(100, 1000)
	if text := statusText(t, s); strings.Count(text, "\n") > 5 || !strings.Contains(text, "1001 groups") {
		t.Errorf("at rest:\n%s", text)
	}
	for i := 2; i < 50; i++ {
		s.Nodes[i].Live = false
	}
	s.Shards[900].Leader, s.Shards[900].Range.Start = 0, make([]byte, txn.MaxKeyBytes)
	if text := statusText(t, s); len(text) > 4000 || strings.Count(text, "\n") > 40 || !strings.Contains(text, "\nshard 907 ") {
		t.Errorf("in trouble:\n%s", text)
	}
}

func TestAChangeShowsProgressAndOutlivesItsCaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var mux rpc.Mux
		status := restingCluster(4, 1)
		status.Nodes[2].State = "draining"
		status.Shards[0].Target, status.Shards[0].Copied, status.Shards[0].Bytes = []txn.NodeID{1, 2, 4}, 12<<20, 64<<20
		wire.Status.Handle(&mux, func(context.Context, rpc.Header, *rpc.Empty) (*wire.StatusReply, error) { return status, nil })
		wire.Drain.Handle(&mux, func(ctx context.Context, _ rpc.Header, _ *wire.DrainRequest) (*rpc.Empty, error) {
			<-ctx.Done()
			return nil, txn.NoReply.Errorf("cancelled")
		})
		ctx, interrupt := context.WithCancel(t.Context())
		time.AfterFunc(time.Minute, interrupt)
		var shown strings.Builder
		start := time.Now()
		_, err := sessionWith(t, &mux).Drain(ctx, wire.DrainRequest{Node: 3}, cli.NewProgress(&shown, false))
		if text := Explain(err); ExitCode(err) != ExitOther || !strings.Contains(text, "goes on") || time.Since(start) < time.Minute {
			t.Errorf("exit %d after %v: %s", ExitCode(err), time.Since(start), text)
		}
		if !strings.Contains(shown.String(), "draining node 3: 2 replicas left; shard 7 is moving to 1,2,4 (12 MiB sent; 64 MiB on disk)\n") {
			t.Errorf("it showed:\n%s", &shown)
		}
	})
}
