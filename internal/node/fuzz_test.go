package node

import (
	"testing"

	"github.com/kvd-db/kvd/internal/cluster/catalog"
	"github.com/kvd-db/kvd/internal/codec/codectest"
	"github.com/kvd-db/kvd/internal/wire"
	"github.com/kvd-db/kvd/txn"
)

func FuzzMessages(f *testing.F) {
	b := []byte("b")
	codectest.Fuzz(f,
		codectest.Seed(f, &introduction{Incarnation: 1, Address: "a", Topology: b}),
		codectest.Seed(f, &topologyMessage{Topology: b}),
		codectest.Seed(f, &description{Open: 1, Leads: []leadState{{Group: 2, Term: 3, Load: wire.Load{Locks: 4}}}}),
	)
}

// A topology that is accepted must route every key and id to nodes that it has.
func FuzzTopology(f *testing.F) {
	planned, err := catalog.Plan(1, make([]catalog.Node, 3), [][]byte{[]byte("g"), []byte("n")}, 0, 2)
	if err != nil {
		f.Fatal(err)
	}
	seed := planned.Encode()
	if _, err := catalog.Decode(seed); err != nil {
		f.Fatal(err)
	}
	f.Add(seed, []byte("n"))
	f.Add([]byte(`{"cluster":"1","shards":[{}],"coordinators":[{}]}`), []byte{})
	f.Fuzz(func(t *testing.T, text, key []byte) {
		topology, err := catalog.Decode(text)
		if err != nil {
			if txn.CodeOf(err) != txn.Invalid {
				t.Fatalf("refused with %v", err)
			}
			return
		}
		if keys := topology.ShardOf(key).Keys; !keys.Contains(key) {
			t.Fatalf("%q was routed to %+v", key, keys)
		}
		for group := range topology.Groups() {
			for _, member := range group.Hosts() {
				if topology.Node(member.Node) == nil {
					t.Fatalf("%s has the unknown member %v", group.Name, member)
				}
			}
		}
	})
}
