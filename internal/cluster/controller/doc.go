// Package controller changes the cluster's layout, from the catalog's leader.
//
// Every change is first recorded in the topology, and each later step is read
// from there and may be repeated. So a new leader finishes what it finds.
//
//	move   Target ─► the group's leader changes its voters ─► Members
//	split  Splitting ─► the shard logs Split ─► the child has a leader ─► two shards
//	merge  Gathering   the right shard moves to the left one's nodes
//	       Freezing    the left logs Expect, the right Freeze; every node says Ready
//	       Absorbing   the left logs Absorb, the right Retire ─► one shard
//	    or Thawing     both log Reset ─► two shards, as before
//
// Recording Absorbing or Thawing is the decision of a merge. Until that decision a
// merge needs every replica, and afterwards only majorities.
//
// A change is recorded for an administrator or for the balancer. decide.go is how
// every request is decided at most once, requests.go is the rules of each kind of
// request, and balance.go runs the balancer. steps.go carries out what is recorded.
//
// The tests are in test/layout, and spec/reshape.pml models splits and merges.
package controller

//go:generate msgp -file messages.go -o codec_generated.go -io=false -tests=false
