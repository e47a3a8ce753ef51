// Package coordinator is the decision log, and the driver of two-phase commit.
//
//	gateway          coordinator              each shard
//	   │ ── Commit ──►    │                       │
//	   │                  │ ────── Prepare ─────► │ logs PREPARE
//	   │                  │ ◄────── vote ──────── │
//	   │                  │ logs COMMIT or ABORT  │
//	   │ ◄── outcome ──   │ ────── Finish ──────► │ logs FINISH
//	   │                  │ logs DONE             │
//
// The textbook protocol blocks when the coordinator fails. Here each party is a
// Raft group, and "logs" means on a majority, so a party survives the loss of a
// minority: a new leader reads the log and carries on. shard/doubt.go has what the
// shards do if the coordinator loses its majority.
//
// commit.go is the protocol up to the
// decision, finish.go is the rest, and recovery.go is what a new leader does.
// external.go leaves the decision to a caller, and machine.go applies the log.
//
// Most tests need a cluster. The scripts in test/script/testdata step through the
// protocol, test/crash stops each party at each step, and spec/kvd.pml is its model.
//
// It is not part of kvd's public API; programs use package kv.
package coordinator

//go:generate msgp -file messages.go -o codec_generated.go -io=false -tests=false -unexported
