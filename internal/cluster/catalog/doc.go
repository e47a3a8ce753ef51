// Package catalog is the group that holds what the whole cluster shares: the
// topology, and the source of timestamps.
//
//	every node                           the catalog's leader
//
//	Directory ◄──── each new version ─── Editor   logs the next Topology
//	OracleClient ── how many it needs ─► oracle   logs a ceiling ahead of the clock
//	             ◄─ the first of them ──
//
// The topology says which nodes and groups there are, and which shard has which keys.
// It changes by whole versions, which the controller makes through the Editor. A
// version is published only once it has committed, so a node may take it from any
// other node. A stale version costs a retry and no more, since each shard knows its
// own keys.
//
// A timestamp is above every timestamp that was issued before it was asked for. Three
// rules keep that true, whatever the clocks say:
//
//   - A leader issues timestamps only up to a ceiling that it has logged, and a new
//     leader starts above that ceiling.
//   - A leader confirms that it still leads after a request has arrived.
//   - A node keeps no timestamps in stock.
//
// Read topology.go first. plan.go makes the first version and edits.go the later ones,
// and decisions.go is the topology's memory of administrative requests. oracle.go and
// oracleclient.go are the two ends of a timestamp, and machine.go is the state machine.
//
// Most of the tests need a cluster. test/layout covers changes of the topology, and
// clocks_test.go, time_test.go and network_test.go in test/faults cover timestamps.
// The tests of package balancer put the edits through random clusters, and package
// node fuzzes Decode.
package catalog

//go:generate msgp -file messages.go -o codec_generated.go -io=false -tests=false -unexported
