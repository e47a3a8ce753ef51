// Package property compares random operations on a simulated cluster with the same
// operations on a plain map. The seed fixes the operations, and a failure prints the
// last of them. The first command repeats one seed, and the second tries a hundred.
//
//	go test ./test/property -seed 7
//	go test ./test/property -seeds 100
//
// To add an operation, give it a share of the draw in step (model_test.go) or in write
// (transaction_test.go), and apply it to the map too. generator_test.go draws the keys
// and values, and state_test.go is the map.
package property
