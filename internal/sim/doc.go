// Package sim runs a whole cluster inside one process, on a network and disks
// that fail on request.
//
//	kv.DB --- conn ---+                      +--- disk    Stall, Fill, Crash
//	                  +--- message --- Node -+--- clock   SetClock
//	other nodes ------+       |              +--- hook    PauseAt, CrashAt
//	                  Cut, Intercept, Confine, SetNoise
//
// The nodes run the real code. At first, node i has id i and address "ni". Shards
// are groups 1, 2, ..., followed by the coordinators and the catalog, and group g
// prefers node g as its leader, wrapping around. A wiped node returns under a new
// id, which Host maps back. What a node sends to itself does not cross the
// network, so no fault touches it.
//
// A test usually starts with simtest.Virtual; sim_test.go has short examples. The
// faults are in faults.go and confine.go (the network), disk.go, node.go (crashes,
// pauses and clocks) and traps.go (failpoints). status.go waits for the cluster to
// reach a state.
//
// # Seeds
//
// The seed fixes the stream of random choices: the fate of the nth message and
// what a crash keeps. Goroutine scheduling, Raft's election timers and
// transaction ids are not seeded, so a seed repeats the kind of run, and not
// its interleaving.
//
// # Virtual time
//
// A cluster works in real time, or inside a testing/synctest bubble, where
// waiting costs nothing. There:
//
//   - Pebble pools objects that hold channels, which must not pass into or out
//     of a bubble. Call EmptyPools before and after each one, and run nothing
//     else that uses Pebble in parallel with it.
//   - Time stands still while any goroutine waits for a sync.Mutex. Pebble may
//     sync a file while it holds one, so Stall needs real time, as would a pause
//     at a failpoint that is reached under a mutex.
//   - Close the cluster before the bubble ends.
package sim

import "runtime"

// EmptyPools empties every sync.Pool, which takes two collections.
func EmptyPools() {
	runtime.GC()
	runtime.GC()
}
