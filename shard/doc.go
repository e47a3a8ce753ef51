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
// A transaction that touches no other shard commits in one phase instead: Commit
// takes the locks and logs one entry. holder.go has every state and transition.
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
// Read onephase.go first, and then seal.go, participant.go and doubt.go, which are
// two-phase commit. The other files are:
//
//	messages.go, commands.go   what is sent, and what is logged
//	leader.go, locking.go      the leader's memory and its mutex; taking and freeing locks
//	reads.go, evaluate.go      gets and scans; conditions, sums and validation
//	fence.go, replays.go       what keeps a transaction from committing twice, or too late
//	recovery.go, reaper.go     a new leader; transactions that have gone silent
//	pieces.go, footprint.go    large commits
//	machine.go                 applying the log
//	reshape.go, handoff.go     splits and merges
//	ownership.go               which replica on a node owns which keys
//	sweeper.go, compactor.go   deleting old versions, and getting their space back
//
// Most tests need a cluster. The scripts in test/script/testdata step through the
// protocols, test/crash stops each party at each step, test/layout covers splits,
// merges and large commits, and test/faults loses and delays messages.
//
// It is not part of kvd's public API; programs use package kv.
package shard

//go:generate msgp -file messages.go -o messages_generated.go -io=false -tests=false
//go:generate msgp -file commands.go -o commands_generated.go -io=false -tests=false -unexported
