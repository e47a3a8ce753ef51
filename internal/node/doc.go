// Package node wires the parts of kvd into one running node, and takes it from
// an empty directory to a member of a cluster.
//
// A node has two layers. A Node owns the ports and the data directory, and exists
// from Start to Close. A member is everything that needs a cluster, and exists from
// the moment that the node belongs to one.
//
//	        Go clients   gRPC   HTTP               other nodes
//	             │        │      │                      │
//	Node         └─── Clients ───┘                    Peers
//	                     │                              │
//	member            gateway ───── router ─────► shards, coordinators,
//	                                              catalog, controller
//	                                                    │
//	        monitor, lineage, comparer            replica.Host ──► engines
//
// Every start ends in becomeMember. What the directory holds decides the way there:
//
//	restarted  a topology              checkMembership ──────────────────┐
//	new        nothing, and no --join  plan a cluster of one ────────────┤
//	joining    nothing, and --join     awaitCluster, or kvctl init ──────┼─► becomeMember
//	damaged    files that are unsound  setAside, and go on as joining ───┘
//
// The order of the wiring keeps these invariants:
//
//   - A directory that holds a topology also holds both engines. Until it holds a
//     topology, the node has promised nothing, and its next start begins afresh.
//   - A node stores a topology before it starts or erases a replica for it.
//   - A node that may have forgotten what it promised never votes as its old self.
//   - The engines stay open until the last request and goroutine have ended.
//
// Read start.go first and then stop.go: each runs from top to bottom, and says why
// its steps come in their order. member.go connects the parts to each other, and
// replicas.go keeps the running replicas in line with the topology. founding.go,
// joining.go and rejoining.go are the three ways into a cluster. Packages grpcapi
// and web serve the APIs, access checks who may use them, and metrics measures.
//
// Wiring shows only in a whole node, so most of the tests are elsewhere. test/layout
// covers joins and the starting and erasing of replicas. test/faults covers damaged,
// copied and full directories, and replicas that differ. The tests of package
// embedded cover starts and stops, and test/cli runs real processes.
//
// It is not part of kvd's public API; programs use package embedded.
package node

//go:generate msgp -file messages.go -o codec_generated.go -io=false -tests=false -unexported
