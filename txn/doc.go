// Package txn is the vocabulary that every other part of kvd speaks: ids,
// timestamps, key ranges, writes, outcomes and errors.
// Nothing here touches a disk or a network, and only a Tracer reads a clock.
//
// Read ids.go first, for what names a transaction and proves its locks. Then
// writes.go is what a transaction asks for, and outcome.go and errors.go are how
// it ends. keys.go has ranges and scans, and limits.go the sizes that users see.
// The tests are beside the code.
//
// Most of these types are stored in logs or sent between nodes, so their msg tags
// and the numbers of their constants never change.
//
// It is not part of kvd's public API; programs use package kv.
package txn

//go:generate msgp -file . -o codec_generated.go -io=false -tests=false
