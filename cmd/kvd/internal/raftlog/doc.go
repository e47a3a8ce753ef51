// Package raftlog prints the Raft entries of a stopped node, for kvd log.
//
// It is also a second, independent reader of what kvd stores. Its types are written
// from docs/formats.md and decoded by hashicorp/go-msgpack, whereas a node uses
// generated code. An entry is unwrapped in three steps:
//
//	log record ──► entry ──► commands, whose keys depend on the group's role
//	           └─► members
//
// Invariants:
//
//  1. Nothing in the directory changes, and only one entry is in memory at a time.
//  2. No stored byte reaches the output unescaped.
//  3. A record that cannot be decoded costs only its own lines.
//
// Read print.go first. The stored types are in records.go and topology.go, and
// commands.go has the line of each command. formats_test.go decodes every kind of
// stored record strictly, so that the page cannot fall behind the bytes. The tests
// of the real binary are in test/cli/log_test.go.
package raftlog
