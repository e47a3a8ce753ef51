package jepsen

import (
	"log/slog"
	"slices"
	"testing"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/txn"
)

func TestWhichGroupsMustCommit(t *testing.T) {
	on := func(id txn.GroupID, nodes ...txn.NodeID) wire.GroupStatus {
		return wire.GroupStatus{ID: id, Replicas: nodes}
	}
	moving := on(1, 1, 2, 3)
	moving.Target = []txn.NodeID{1, 2, 4}
	// The catalog is group 4, so a shard with a higher id comes from a split.
	for name, c := range map[string]struct {
		shards []wire.GroupStatus
		down   []txn.NodeID
		want   []txn.GroupID
	}{
		"one node is down":             {[]wire.GroupStatus{on(1, 1, 2, 3)}, []txn.NodeID{1}, []txn.GroupID{1, 4}},
		"one node is down in a move":   {[]wire.GroupStatus{moving}, []txn.NodeID{1}, []txn.GroupID{1, 4}},
		"two nodes are down in a move": {[]wire.GroupStatus{moving}, []txn.NodeID{3, 4}, nil},
		"another shard has lost two":   {[]wire.GroupStatus{on(1, 1, 2, 3), on(2, 2, 3, 4)}, []txn.NodeID{1, 2}, []txn.GroupID{2, 4}},
		"a child may await its parent": {[]wire.GroupStatus{on(1, 1, 2, 3), on(5, 2, 3, 4)}, []txn.NodeID{1, 2}, []txn.GroupID{4}},
		"a child can do without it":    {[]wire.GroupStatus{on(1, 1, 2, 3), on(5, 3, 4, 5)}, []txn.NodeID{1, 2}, []txn.GroupID{4, 5}},
	} {
		s := &wire.StatusReply{Catalog: on(4, 3, 4, 5), Shards: c.shards}
		for id := range txn.NodeID(5) {
			s.Nodes = append(s.Nodes, wire.NodeStatus{ID: id + 1})
		}
		var got []txn.GroupID
		for _, g := range withMajority(s, func(n wire.NodeStatus) bool { return !slices.Contains(c.down, n.ID) }) {
			got = append(got, g.ID)
		}
		slices.Sort(got)
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: got the groups %v, want %v", name, got, c.want)
		}
	}
}

func TestTheLargestConnectedSide(t *testing.T) {
	cut := []nemesis.Link{{From: 1, To: 2}, {From: 4, To: 1}}
	if got := largestClique([]txn.NodeID{1, 2, 4, 5}, cut); !slices.Equal(got, []txn.NodeID{2, 4, 5}) {
		t.Errorf("got %v", got)
	}
}

func TestAReplicaThatHealsItselfStillFailsTheRun(t *testing.T) {
	for message, fails := range map[string]bool{
		"REPLICAS DIFFER: at entry 7":           true,
		"THIS REPLICA IS WRONG: it has stopped": true,
		"the node has failed":                   true,
		"the disk has stalled":                  false,
	} {
		var log alarms
		slog.New(slog.NewTextHandler(&log, nil)).Error(message, "group", 1)
		if err := log.err(); (err != nil) != fails {
			t.Errorf("%q gave %v", message, err)
		}
	}
}

func TestAShardInDoubtIsExcusedOnlyWhileACoordinatorIsMissing(t *testing.T) {
	inDoubt := wire.GroupStatus{ID: 1, Load: wire.Load{InDoubt: 1}}
	free := wire.GroupStatus{ID: 2, Range: txn.Range{Start: []byte("m")}}
	coordinator, catalog := wire.GroupStatus{ID: 3}, wire.GroupStatus{ID: 4}
	s := &wire.StatusReply{Shards: []wire.GroupStatus{inDoubt, free}, Coordinators: []wire.GroupStatus{coordinator}, Catalog: catalog}

	probes := probeWrites(s, []wire.GroupStatus{inDoubt, free, coordinator, catalog})
	if len(probes) != 1 || len(probes[0]) != 2 {
		t.Errorf("with the coordinator, the probes are %v; want one on both shards", probes)
	}
	probes = probeWrites(s, []wire.GroupStatus{inDoubt, free, catalog})
	if len(probes) != 1 || len(probes[0]) != 1 || !free.Range.Contains(probes[0][0].Key) {
		t.Errorf("without the coordinator, the probes are %v; want one on the second shard", probes)
	}
}
