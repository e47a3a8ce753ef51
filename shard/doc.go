// Package shard is one range of keys: its state machine, the locks at its
// leader, and the participant's side of two-phase commit.
//
// At a shard, a transaction that writes goes through these states:
//
//	        Seal           Prepare                 Finish
//	open ─────────► sealed ───────► prepared ───────────────► gone
//	  │  ◄───────     │             (logged: cannot be wounded,
//	  │   unseal      │              and outlives the leader)
//	  └───────────────┴──► gone: wounded, rolled back, expired, or leader lost
//
// One that touches no other shard skips the middle: Commit logs one entry.
//
// Invariants:
//
//  1. A request with a token is refused unless the transaction has held every
//     lock since that token was issued.
//  2. From the proposal of a PREPARE or a commit until its fate is known, the
//     write locks stay. If the fate cannot be known, the whole Lead ends.
//  3. A commit that has been sent is called aborted only on a logged record.
//  4. A lock-free read waits for each writer of its keys that may have a
//     timestamp at or below its own, and never for an open transaction.
//
// It is not part of kvd's public API; programs use package kv.
package shard

//go:generate msgp -file messages.go -o messages_generated.go -io=false -tests=false
//go:generate msgp -file commands.go -o commands_generated.go -io=false -tests=false -unexported
