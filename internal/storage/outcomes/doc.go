// Package outcomes is the part of a state machine that remembers outcomes, which
// is what makes a commit happen at most once.
//
// The first outcome recorded for an id stands. Outcomes live on disk and are
// forgotten in bulk, by raising a floor on the birth time in the id. An
// unrecorded id below the floor is Forgotten: it can no longer be decided, and
// is never called aborted, since it may have committed long ago.
//
// The floor rises in steps that are at least Keep apart:
//
//	birth time ──────────────┬───────────────────────┬──────────────────►
//	        forgotten     Current   forgotten at    Next      kept
//	                                the next step
//
// Read table.go first. handoff.go is what follows keys to another shard, and
// filter.go spares most commits a read of the disk. Besides the tests here, the
// scripts in test/script/testdata/rules check these promises on a cluster.
package outcomes
