// Package workload holds the clients of the fault suite, each with the checker
// of its history. They use only the public kv API, and ignore its timestamps.
//
//	bank      transfers, with audits that must always find the same total
//	append    transactions over lists, checked by package elle
//	register  reads, writes and compare-and-set, checked by Porcupine
//	inserts   unique rows, which every later scan must hold
//	skew      inserts that depend on a scan of the same ranges
//	counter   increments that must each count once
//	cold      rows that are written once, and read for the rest of the run
//
// Their transactions mix locking and optimistic ones, conditions, inner parts
// that are undone, and prepares that another client ends.
//
// An unknown outcome is resolved a few seconds later. The checkers then treat
// the operation as committed or aborted, and so check the answer against the data.
//
// To add a workload, implement model in a file of its own, and list it in Names and New
// (workload.go). Give its checker a bad history for each anomaly in check_test.go.
//
//	go test ./test/jepsen/workload -run TestCheckers
package workload
