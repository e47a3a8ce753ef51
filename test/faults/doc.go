// Package faults puts a whole simulated cluster through the kinds of fault that
// stores are known to mishandle: late messages, pauses, wrong clocks, partial
// partitions, and disks that lose writes, are damaged, stall, fill or fail. It also
// tests clients that cancel, vanish or contend for one key.
//
//	go test ./test/faults -run TestAWipedNodeNeverVotes -v
//
// Without -full, a long list of cases runs only a fixed sample of them.
//
// To add a test, call virtual with twoShards, which gives you a world: a cluster with a
// counter on each shard. Commit with increment, inject faults through the world's
// sim.Cluster, and end with verify. harness_test.go has all of these.
//
// Most tests run in virtual time, where a sleep costs nothing and lets the
// cluster run for exactly that long. No test here may be parallel.
package faults
