// Package replica runs a state machine as a Raft group. It is the only importer
// of hashicorp/raft, and keeps that library's traps away from everyone else.
//
//	Propose ─► Lead ─► one entry of many commands ─► raft ─► log store (synced)
//	             ▲                                     │  └─► transport ─► followers
//	             └────────── results ◄── Machine.Apply ◄┘
//
// A Lead is one spell of leadership. It starts only after an entry of its own
// has been applied, so it knows everything committed before it. Its commands
// are applied in the order proposed and without gaps, because only one entry is
// in flight, and any doubt about that entry ends the Lead. Whatever a leader
// keeps in memory, such as locks, belongs to one Lead and is dropped with it.
//
// Holding a Lead does not prove that no other leader exists. Confirm does.
//
// It is not part of kvd's public API; programs use package kv.
package replica

//go:generate msgp -file messages.go -o codec_generated.go -io=false -tests=false -unexported
