// Package liveness has each node ping the others, and draws from their answers
// what no single node can be trusted to know: who is up, what time it is, and
// how much of the past somebody still needs. None of it affects safety.
//
// A ping also spreads the latest topology, and finds a relay for a node that cannot
// be reached directly. report.go is what a node answers, monitor.go sends the pings
// and sums up the answers, and clock.go works out the cluster's time.
//
// The tests need a cluster: see clocks_test.go, time_test.go and network_test.go in
// test/faults, and nodes_test.go in test/layout.
package liveness

//go:generate msgp -file report.go -o codec_generated.go -io=false -tests=false -unexported
