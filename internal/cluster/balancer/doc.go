// Package balancer decides what a cluster should do next. Plan is a pure
// function, and package controller carries its steps out.
//
// In order of urgency, it repairs groups, spreads them across zones, evens out
// replicas, evens out leaders, and splits and merges shards. It comes to rest
// because each step lowers something that no less urgent step raises:
//
//	repair   the replicas that are missing, dead or on a node that is leaving
//	zones    the pairs of a group's replicas that share a zone
//	even     the sum of the squares of the nodes' counts: of replicas, then
//	         of leaders of hot shards, then of all leaders
//
// Splits and merges are kept apart by a factor of four in size and of ten in load.
//
// Read Plan in balancer.go first. replicas.go has the rules for replicas and leaders,
// shards.go those for splits and merges, and planner.go the counts that they share.
// The tests here play whole clusters against a model, and test/layout has real ones.
package balancer
