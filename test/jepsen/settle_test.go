package jepsen

import (
	"testing"

	"github.com/kvd-db/kvd/internal/wire"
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
		if spoil(status); unfinished(status) == nil {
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
