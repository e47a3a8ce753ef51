package jepsen

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"testing"

	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/test/jepsen/history"
	"github.com/kvd-db/kvd/test/jepsen/nemesis"
	"github.com/kvd-db/kvd/txn"
)

func TestUnfinishedWorkIsNoticed(t *testing.T) {
	for name, spoil := range map[string]func(*wire.StatusReply){
		"dead node": func(s *wire.StatusReply) { s.Nodes[0].Live = false },
		"open":      func(s *wire.StatusReply) { s.Nodes[0].Open = 1 },
		"no leader": func(s *wire.StatusReply) { s.Catalog.Leader = 0 },
		"lock":      func(s *wire.StatusReply) { s.Shards[0].Load.Locks = 1 },
		"waiter":    func(s *wire.StatusReply) { s.Shards[0].Load.Waiting = 1 },
		"in doubt":  func(s *wire.StatusReply) { s.Coordinators[0].Load.InDoubt = 1 },
	} {
		led := wire.GroupStatus{Leader: 1}
		status := &wire.StatusReply{
			Nodes: []wire.NodeStatus{{Live: true}}, Catalog: led, Shards: []wire.GroupStatus{led}, Coordinators: []wire.GroupStatus{led},
		}
		if err := unfinished(status); err != nil {
			t.Fatal(err)
		}
		spoil(status)
		if unfinished(status) == nil {
			t.Errorf("%s: not noticed", name)
		}
	}
}

func TestCompare(t *testing.T) {
	a, b, silent := wire.ReplicaCheck{Hash: []byte("a")}, wire.ReplicaCheck{Hash: []byte("b")}, wire.ReplicaCheck{Problem: "down"}
	for _, c := range []struct {
		replicas        []wire.ReplicaCheck
		differ, missing bool
	}{
		{[]wire.ReplicaCheck{a, a, a}, false, false},
		{[]wire.ReplicaCheck{a, a, b}, true, false},
		{[]wire.ReplicaCheck{a, silent, a}, false, true},
		{[]wire.ReplicaCheck{silent, a, b}, true, true},
	} {
		difference, missing := compare(&wire.CheckReply{Groups: []wire.GroupCheck{{Replicas: c.replicas}}})
		if (difference != nil) != c.differ || (missing != nil) != c.missing {
			t.Errorf("%v: got %v and %v", c.replicas, difference, missing)
		}
	}
}

func TestAnUnsettledLayoutIsNoticed(t *testing.T) {
	type spoiler struct {
		spoil    func(*wire.StatusReply)
		wipeable bool
	}
	for name, c := range map[string]spoiler{
		"draining":  {func(s *wire.StatusReply) { s.Nodes[0].State = "draining" }, false},
		"short":     {func(s *wire.StatusReply) { s.Retired[0].Replicas = []txn.NodeID{1} }, false},
		"shrinking": {func(s *wire.StatusReply) { s.Catalog.Target = []txn.NodeID{1} }, false},
		"moving":    {func(s *wire.StatusReply) { s.Catalog.Target = []txn.NodeID{1, 3} }, true},
		"merging":   {func(s *wire.StatusReply) { s.Shards[0].Phase = "freezing" }, true},
	} {
		g := wire.GroupStatus{Leader: 1, Replicas: []txn.NodeID{1, 2}}
		status := &wire.StatusReply{
			Replicas: 2, Nodes: slices.Repeat([]wire.NodeStatus{{State: "active"}}, 3),
			Catalog: g, Shards: []wire.GroupStatus{g}, Retired: []wire.GroupStatus{g},
		}
		if err := atRest(status); err != nil {
			t.Fatal(err)
		}
		c.spoil(status)
		if atRest(status) == nil || (fullyReplicated(status) == nil) != c.wipeable {
			t.Errorf("%s: at rest says %v, and whole says %v", name, atRest(status), fullyReplicated(status))
		}
	}
}

func TestAChangeCountsOnlyIfCompleted(t *testing.T) {
	o := &operator{recorder: history.NewRecorder(), completed: make(map[nemesis.Kind]int)}
	if err := o.record(Split, "", func() error { return nil }); err != nil {
		t.Fatal(err)
	}
	if err := o.record(Merge, "", func() error { return errNotNow }); !errors.Is(err, errNotNow) {
		t.Fatal(err)
	}
	if err := o.lacks(Split, Merge); err == nil || err.Error() != "never completed: merge" {
		t.Errorf("got %v", err)
	}
}

func TestEveryLayoutPointIsArmed(t *testing.T) {
	source, err := os.ReadFile("../../internal/failpoint/failpoint.go")
	if err != nil {
		t.Fatal(err)
	}
	if declared := bytes.Count(source, []byte(`= "layout/`)); declared != len(layoutPoints()) {
		t.Errorf("%d points are declared, and %d armed", declared, len(layoutPoints()))
	}
}
