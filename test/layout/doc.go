// Package layout tests clusters that grow, shrink, split, merge and heal, in virtual time.
//
// TestMatrix interrupts each kind of change at each of its failpoints. Without -full,
// each point gets only one of the faults. The other tests are scenarios that put
// messages and crashes in one exact order. -logs prints what the nodes log.
//
//	go test ./test/layout -full -run 'Matrix/split/shard-after-reshape'
//	go test ./test/layout -run TestALearnerIsInNoQuorum -logs
//
// To add a failpoint, list it on a route in matrix_test.go. To add a scenario, call run,
// which gives you a rig (rig_test.go). Write data with load or makePast, change the
// layout, and end with audit or checkPast (contents_test.go). No test here may be parallel.
package layout
