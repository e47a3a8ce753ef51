// Package growth checks that the cost of a transaction grows no faster than its size.
// It runs each shape of transaction at two sizes on an embedded store, and requires that
// ten times the size takes less than twenty times the processor time.
//
//	go test ./test/growth -run '/deep_nesting' -v
//
// To add a shape, list it in shapes_test.go. Choose a size at which quadratic work would
// stand out from the fixed cost of a commit.
package growth
