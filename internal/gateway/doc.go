// Package gateway serves clients on every node. It keeps open transactions and
// their buffered writes, routes reads to shards, and takes a commit as far as
// the group that decides it: the coordinator, or a transaction's only shard.
//
//	client          gateway                          other groups
//	  │ ── Get ────► │ ── Get, with locks ─────────► each shard
//	  │ ── Write ──► │ buffers the writes
//	  │ ── Commit ─► │
//	  │              │ with one shard:
//	  │              │ ── Commit ──────────────────► the shard, which decides
//	  │              │ with several:
//	  │              │ ── Seal ────────────────────► each shard that is written
//	  │              │ ── asks for a timestamp ────► the oracle
//	  │              │ ── Commit ──────────────────► the coordinator, which decides
//	  │ ◄─ outcome ─ │
//
// Invariants:
//
//  1. Nothing here is durable. An open transaction ends with its home.
//  2. A gateway is the only sender of its transactions' commits, so until it has
//     sent a commit it may call that transaction aborted by itself. From then on,
//     only a record in a log will do.
//  3. A transaction serves one request at a time.
//  4. A wire.Step is the part of a request that names its transaction and carries
//     writes. Those are buffered all or none, and at most once, however often the
//     step arrives.
//  5. A commit's timestamp is taken while all of its locks are held.
//
// Read commit.go first, and then resolve.go, which finds the outcome of a commit
// that was not answered. A request enters in handlers.go, and dispatch.go finds its
// transaction. buffer.go keeps the writes, and overlay.go lays them over a scan.
//
// The tests here cover only the buffer. The protocol is tested on whole clusters:
// step by step by the scripts in test/script/testdata, with a crash at each
// failpoint in test/crash, during splits and merges in test/layout, and against a
// model in test/property. test/mutants/gateway_test.go plants bugs that those
// tests must catch.
package gateway
