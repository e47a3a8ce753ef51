// Package replica runs a state machine as a Raft group. It alone drives
// hashicorp/raft, and keeps that library's traps away from everyone else.
//
//	Propose ─► Lead ─► one entry of many commands ─► raft ─► log store (synced)
//	             ▲                                     │  └─► transport ─► followers
//	             └────────── results ◄── Machine.Apply ◄┘
//
// A Host runs all the replicas of one node. A Replica is the node's member of one
// group, and an instance is one start of the Raft library for that replica.
//
// A Lead is one period of leadership. It starts only after an entry of its own
// has been applied, so it knows everything committed before it. Its commands
// are applied in the order proposed and without gaps, because only one entry is
// in flight, and any doubt about that entry ends the Lead. Whatever a leader
// keeps in memory, such as locks, belongs to one Lead and is dropped with it.
//
// Holding a Lead does not prove that no other leader exists. Confirm does.
//
// Read lead.go and fsm.go first: they are the way of a command. Each of these
// files opens with the argument for one part of safety:
//
//	confirm.go          a read is never stale
//	logstore.go         an entry is durable before it counts
//	lifecycle.go        a member never starts over
//	membership.go       members change one at a time
//	snapshotreceive.go  a crash during an install leaves no hole
//	quarantine.go       wrong data is never served
//
// The tests here run one group of a toy machine on virtual time, with the harness
// in cluster_test.go. Whole nodes are tested in test/faults and test/layout, and
// test/mutants/replica_test.go plants bugs that those tests must catch.
//
// It is not part of kvd's public API; programs use package kv.
package replica

//go:generate msgp -file messages.go -o codec_generated.go -io=false -tests=false -unexported
