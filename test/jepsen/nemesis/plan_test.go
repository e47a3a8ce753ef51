package nemesis

import (
	"reflect"
	"testing"

	"github.com/kvd-db/kvd/txn"
)

func TestPlan(t *testing.T) {
	plan, twin := newPlanner(7, 5, Kinds()), newPlanner(7, 5, Kinds())
	counts, total, overlaps := make(map[Kind]int), 0, 0
	for range 500 {
		r := plan.next()
		if !reflect.DeepEqual(r, twin.next()) {
			t.Fatal("one seed gave two plans")
		}
		lanes := make(map[lane]bool)
		for _, f := range r.faults {
			lanes[f.kind.lane()] = true
			counts[f.kind]++
		}
		if len(lanes) != len(r.faults) {
			t.Fatalf("faults share a lane: %+v", r)
		}
		total += len(r.faults)
		overlaps += len(r.faults) - 1
	}
	if overlaps == 0 {
		t.Error("no faults overlap")
	}
	for _, k := range Kinds() {
		if counts[k] < total/len(Kinds()) {
			t.Errorf("%s came up %d times in %d", k, counts[k], total)
		}
	}
}

func TestPartitions(t *testing.T) {
	for kind, want := range map[Kind][]Link{
		Halves:        {{3, 1}, {1, 3}, {3, 2}, {2, 3}},
		IsolateLeader: {{3, 1}, {1, 3}, {3, 2}, {2, 3}},
		Bridge:        {{3, 2}, {2, 3}},
		OneWay:        {{1, 3}, {2, 3}},
	} {
		if got, _ := partition(fault{kind: kind, nodes: []txn.NodeID{3, 1, 2}}); !reflect.DeepEqual(got.Links, want) {
			t.Errorf("%s cuts %v, want %v", kind, got.Links, want)
		}
	}
}
