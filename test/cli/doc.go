// Package cli drives the built kvd and kvctl as a user would: real processes on
// loopback ports, with their flags, output, exit codes and signals.
//
//	go test ./test/cli -run TestLostMajority -v
//
// TestMain builds both commands, unless -binaries names a directory that has them.
// make interrupt and make memory run the two long tests.
//
// To add a test, call launch for a serving cluster and a user of it. Run commands with
// the user's kvctl method, and end each with ok, prints or fails. harness_test.go has
// all of these. Make the test parallel. With several nodes, an election can abort any
// transaction, so use transact or eventually, or else use one node.
package cli
