package ctl

import (
	"strings"
	"testing"

	"github.com/kvd-db/kvd/internal/wire"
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

func TestVerdictLeavesAnOutvotedReplicaToTheCluster(t *testing.T) {
	replicas := []wire.ReplicaCheck{{Hash: []byte("a")}, {Hash: []byte("b")}, {Hash: []byte("a")}}
	advice := Explain(Verdict(&wire.CheckReply{Groups: []wire.GroupCheck{{Name: "shard 1", Replicas: replicas}}}))
	if !strings.Contains(advice, "refills it by itself") || !strings.Contains(advice, "If no majority agrees") {
		t.Errorf("the advice is: %s", advice)
	}
}
