// Package txn is the vocabulary that every other part of kvd speaks: ids,
// timestamps, key ranges, writes, outcomes and errors.
// Nothing here touches a disk or a network, and only a Tracer reads a clock.
//
// It is not part of kvd's public API; programs use package kv.
package txn

//go:generate msgp -file . -o codec_generated.go -io=false -tests=false
