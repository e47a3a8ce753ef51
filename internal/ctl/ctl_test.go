package ctl

import (
	"strings"
	"testing"
	"time"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

func TestVerdict(t *testing.T) {
	// Each letter is a replica's hash, and a dash is none.
	for hashes, want := range map[string]Exit{"aaa": ExitDone, "aba": ExitOther, "a-b": ExitOther, "a-a": ExitUnavailable, "": ExitUnavailable} {
		group := wire.GroupCheck{Name: "shard 1"}
		for hash := range strings.SplitSeq(hashes, "") {
			group.Replicas = append(group.Replicas, wire.ReplicaCheck{Hash: []byte(strings.Trim(hash, "-"))})
		}
		if err := Verdict(&wire.CheckReply{Groups: []wire.GroupCheck{group}}); ExitCode(err) != want {
			t.Errorf("hashes %q gave %v, want exit %d", hashes, err, want)
		}
	}
}

func TestForgottenOutcomeIsUnknown(t *testing.T) {
	id := txn.NewID(txn.Timestamp(time.Hour), 1, txn.Traits{})
	_, tooOld := txn.Outcome{Verdict: txn.Forgotten}.Result(id)
	err := forgotten(id, tooOld)
	if text := Explain(err); ExitCode(err) != ExitUnknown || txn.AsError(err).ID != id || !strings.Contains(text, "too old") || strings.Contains(text, "kvctl resolve") {
		t.Errorf("exit %d: %s", ExitCode(err), text)
	}
}

func TestStatusText(t *testing.T) {
	all := []txn.NodeID{1, 2, 3}
	status := &wire.StatusReply{
		Cluster: 1,
		Nodes:   []wire.NodeStatus{{ID: 1, Address: "a:1", Live: true, Open: 2}, {ID: 2, Address: "b:1", Live: true, DiskLow: true}, {ID: 3, Address: "c:1"}},
		Shards: []wire.GroupStatus{
			{Range: txn.Range{End: []byte("n\t")}, Leader: 1, Replicas: all, Load: wire.Load{Locks: 3, Waiting: 2, InDoubt: 1}},
			{Range: txn.Range{Start: []byte("n\t")}, Replicas: all},
		},
		Catalog: wire.GroupStatus{Leader: 2, Replicas: all},
	}
	const want = `cluster 0000000000000001: unavailable (down: node 3; short of disk: node 2; no working leader: shard 2)

NODE  ADDRESS  STATE          OPEN TXNS
1     a:1      live           2
2     b:1      short of disk  0
3     c:1      down           -

GROUP    KEYS              LEADER  REPLICAS  LOCKS  WAITING  IN DOUBT
shard 1  [start, "n\x09")  1       1,2,3     3      2        1
shard 2  ["n\x09", end)    none    1,2,3     -      -        -
catalog  -                 2       1,2,3     0      0        0
`
	var out strings.Builder
	p := NewPrinter(&out, Text)
	if p.Status(status) != nil || p.Flush() != nil || out.String() != want {
		t.Errorf("got:\n%s\nwant:\n%s", &out, want)
	}
}
