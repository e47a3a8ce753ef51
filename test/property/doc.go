// Package property compares random operations on a simulated cluster with the same
// operations on a plain map. The seed alone fixes the operations:
//
//	go test ./test/property -seed 7 -seeds 100
package property
