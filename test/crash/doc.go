// Package crash interrupts a commit at every failpoint with every kind of fault, and
// checks that the commit is atomic and that its client was told the truth.
//
// A route is one way through the protocol, and lists the failpoints that it passes. A
// route through recovery begins with a fault of its own. A cell of the matrix is one
// route, one of its points and one fault, on a new cluster in virtual time. Without
// -full, each point gets only one of the faults. This runs one cell:
//
//	go test ./test/crash -full -run 'Matrix/commit/coordinator.after-decide/partition'
//
// To add a failpoint, declare it in internal/failpoint and list it on a route in
// routes_test.go. A test fails until you have done both. The faults are in the same
// file, and matrix_test.go has what each cell checks.
package crash
