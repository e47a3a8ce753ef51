// Package storage is a node's data directory: its identity, its two Pebble
// engines, and the layout of their keys. docs/formats.md describes the bytes.
//
// The log engine holds every group's Raft log, term and vote, so that groups
// share one fsync. The data engine holds what was applied, and has no
// write-ahead log of its own: a crash takes it back to its last flush, and the
// Raft log, which is cut only after a flush, replays the rest.
//
// A directory may instead keep each group's Raft state in a Bolt file: see RaftStore,
// and boltfile.go for how those files are protected.
//
// The engines reach the disk through a stack of file systems:
//
//	Pebble
//	  └─ failStopFS     stops the node at the first failed write   failstop.go
//	      └─ zeroingFS  makes syncs of a write-ahead log cheaper   zeroes.go
//	          └─ countingFS     counts syncs                       syncs.go
//	              └─ guardedFS  notices a directory taken away     guard.go
//
// A Raft member must never forget what it has stored. So:
//
//   - A write is durable only if Engines.Err is nil after its sync.
//   - A directory that has lost or changed something is Damage, and is not served
//     (damage.go). The mark shows a loss that looks like a crash (mark.go).
//   - A directory that is not kvd's, or has a newer format, is refused untouched.
//
// Read dir.go and engines.go first. The tests here cut the power to a file system in
// memory. Damage to the files of whole nodes is tested in test/faults and test/cli,
// and the directories of earlier releases in test/compat.
package storage
