// Package faults puts a whole simulated cluster through the kinds of fault that
// stores are known to mishandle: late messages, pauses, wrong clocks, partial
// partitions, and disks that forget, rot, stall, fill or fail.
//
// Most tests run in virtual time, where a sleep costs nothing and lets the
// cluster run for exactly that long. None of them is parallel.
package faults
